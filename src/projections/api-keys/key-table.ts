import { type ApiKeySettings, type ApiKeyState, apiKey } from "../../actors/api-keys/api-key.js";
import { type SubjectState, subject } from "../../actors/api-keys/subject.js";
import { mirror, type StateKey } from "../../engine/model/mirror.js";
import type { Fold, Freshness } from "../../engine/model/projection.js";
import { ByTenant } from "../shared/by-tenant.js";
import { type Invalid, invalid, satisfies, type VerifyOptions } from "../shared/verdict.js";
import { Interner } from "./interner.js";
import type { Usable, UsageBuffer } from "./usage-buffer.js";

/** A key that has been verified. It is frozen: the index gives the same object to every caller. */
export interface VerifiedKey extends ApiKeySettings {
  readonly id: string;
  readonly tenant: string;
  readonly createdAt: number;
}

export interface ValidKey {
  readonly valid: true;
  readonly key: VerifiedKey;
}

/** Among a million keys each object visited is a cache miss, so all that a check reads is in this one. */
interface Slot
  extends Usable,
    Pick<ApiKeyState, "status" | "hash" | "registeredAt" | "scopes" | "expiresAt" | "owner"> {
  readonly key: VerifiedKey;
}

/** API keys by hash, and the owners that are frozen: what it takes to verify a key or a session token. */
export class KeyTable {
  /** Where keys that pass a check are noted, if anybody reports them. */
  uses: UsageBuffer | undefined;
  readonly frozen = new ByTenant<SubjectState>();
  private readonly byHash = new Map<string, Slot>();
  private readonly byId = new ByTenant<Slot>();
  private readonly pool = new Interner();

  check(hash: string, freshness: Freshness, demand?: VerifyOptions): ValidKey | Invalid {
    const slot = this.byHash.get(hash);
    if (slot === undefined) return invalid.unknown;
    if (slot.status === "revoked") return invalid.revoked;
    if (slot.expiresAt !== undefined && slot.expiresAt <= freshness.now()) return invalid.expired;
    if (slot.status === "disabled") return invalid.disabled;
    if (slot.owner !== undefined && this.frozen.get(slot.tenant, slot.owner)) return invalid.frozen;
    if (!satisfies(slot.scopes, demand)) return invalid.missing_scope;
    this.uses?.note(slot);
    // A new answer costs less than fetching a stored one from memory.
    return { valid: true, key: slot.key };
  }

  tenantOf(hash: string): string | undefined {
    return this.byHash.get(hash)?.tenant;
  }

  get({ tenant, key }: StateKey): ApiKeyState | undefined {
    const slot = this.byId.get(tenant, key);
    return slot && { ...slot.key, status: slot.status, hash: slot.hash, registeredAt: slot.registeredAt };
  }

  set(place: StateKey, state: ApiKeyState): void {
    const old = this.byId.get(place.tenant, place.key);
    const slot = this.slotFor(old?.key.id ?? place.key, this.pool.text(place.tenant), state);
    if (old !== undefined) {
      // In place: a key keeps its hash, and its one entry in the list of uses.
      Object.assign(old, slot, { usedAt: old.usedAt });
      return;
    }
    this.byId.set(place, slot);
    const holder = this.byHash.get(slot.hash);
    if (holder === undefined || precedes(slot, holder)) this.byHash.set(slot.hash, slot);
  }

  private slotFor(id: string, tenant: string, state: ApiKeyState): Slot {
    const { hash, registeredAt, name, prefix, owner, expiresAt, rateLimitPerMinute, createdAt } = state;
    const scopes = this.pool.list(state.scopes);
    const tags = state.tags && this.pool.list(state.tags);
    const key = { id, tenant, name, scopes, prefix, owner, expiresAt, rateLimitPerMinute, tags, createdAt };
    return {
      status: state.status,
      usedAt: 0,
      expiresAt,
      owner,
      scopes,
      key: Object.freeze(key),
      tenant,
      hash,
      registeredAt,
    };
  }
}

/**
 * Anyone who reads the log knows the hashes, and could register one in another tenant. The first
 * registration keeps a hash for good, revoked or not, in whatever order the partitions are read.
 */
function precedes(a: Slot, b: Slot): boolean {
  return a.registeredAt === b.registeredAt ? a.tenant < b.tenant : a.registeredAt < b.registeredAt;
}

export function keyFolds<Model extends { readonly keys: KeyTable }>(): Fold<Model>[] {
  return [
    mirror(apiKey, {
      get: ({ keys }: Model, place) => keys.get(place),
      set: ({ keys }, place, state) => state && keys.set(place, state),
    }),
    mirror(subject, {
      get: ({ keys }: Model, { tenant, key }) => keys.frozen.get(tenant, key),
      set: ({ keys }, place, state) => keys.frozen.set(place, state),
    }),
  ];
}
