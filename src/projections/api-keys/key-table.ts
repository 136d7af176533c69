import { hash } from "node:crypto";
import { type ApiKeySettings, type ApiKeyState, apiKey } from "../../actors/api-keys/api-key.js";
import { type SubjectState, subject } from "../../actors/api-keys/subject.js";
import { withFields } from "../../engine/base/with-fields.js";
import type { Fold, Freshness } from "../../engine/model/projection.js";
import { mirror, type StateKey } from "../../engine/model/projection.js";
import { ByTenant } from "../shared/by-tenant.js";
import { type Invalid, invalid, satisfies, type VerifyOptions } from "../shared/verdict.js";
import { Interner } from "./interner.js";
import type { UsageBuffer, UsageEntry } from "./usage-buffer.js";

/** An API key that passed verification. The object is frozen, because every caller receives the same one. */
export interface VerifiedKey extends ApiKeySettings {
  readonly id: string;
  readonly tenant: string;
  readonly createdAt: number;
}

export interface ValidKey {
  readonly valid: true;
  readonly key: VerifiedKey;
}

/**
 * Everything that a check reads about one key. It is one flat object because, among a million keys, each
 * extra object visited costs a CPU cache miss.
 */
interface KeyEntry
  extends UsageEntry,
    Pick<ApiKeyState, "status" | "registeredAt" | "scopes" | "expiresAt" | "owner"> {
  readonly key: VerifiedKey;
  readonly hash: BinaryHash;
}

/** A SHA-256 as a string of 32 bytes. It takes half the memory of the hex form, and is quicker to look up. */
type BinaryHash = string;

export function hashOfSecret(secret: string): BinaryHash {
  return hash("sha256", secret, "binary");
}

export function fromHex(hex: string): BinaryHash {
  return Buffer.from(hex, "hex").toString("binary");
}

/** The data needed to verify an API key or a session token: the keys by hash, and the frozen owners. */
export class KeyTable {
  /** Records the keys that pass a check. It is set only if usage is being reported. */
  uses: UsageBuffer | undefined;
  readonly frozen = new ByTenant<SubjectState>();
  private readonly byHash = new Map<BinaryHash, KeyEntry>();
  private readonly byId = new ByTenant<KeyEntry>();
  private readonly interner = new Interner();

  check(hash: BinaryHash, freshness: Freshness, required?: VerifyOptions): ValidKey | Invalid {
    const entry = this.byHash.get(hash);
    if (entry === undefined) return invalid.unknown;
    if (entry.status === "revoked") return invalid.revoked;
    if (entry.expiresAt !== undefined && entry.expiresAt <= freshness.now()) return invalid.expired;
    if (entry.status === "disabled") return invalid.disabled;
    if (entry.owner !== undefined && this.frozen.get(entry.tenant, entry.owner)) return invalid.frozen;
    if (!satisfies(entry.scopes, required)) return invalid.missing_scope;
    this.uses?.record(entry);
    // Allocating a new result is cheaper than the cache miss of loading a stored one.
    return { valid: true, key: entry.key };
  }

  idOf(hash: BinaryHash): string | undefined {
    return this.byHash.get(hash)?.key.id;
  }

  tenantOf(hash: BinaryHash): string | undefined {
    return this.byHash.get(hash)?.tenant;
  }

  get({ tenant, key }: StateKey): ApiKeyState | undefined {
    const entry = this.byId.get(tenant, key);
    if (entry === undefined) return undefined;
    const { key: settings, status, registeredAt } = entry;
    return withFields(settings, {
      status,
      hash: Buffer.from(entry.hash, "binary").toString("hex"),
      registeredAt,
    });
  }

  set(stateKey: StateKey, state: ApiKeyState): void {
    const old = this.byId.get(stateKey.tenant, stateKey.key);
    const entry = this.entryFor(old?.key.id ?? stateKey.key, this.interner.text(stateKey.tenant), state);
    if (old !== undefined) {
      // Update the entry in place, because `byHash` and the usage buffer both refer to this object.
      Object.assign(old, entry, { usedAt: old.usedAt });
      return;
    }
    this.byId.set(stateKey, entry);
    const existing = this.byHash.get(entry.hash);
    if (existing === undefined || precedes(entry, existing)) this.byHash.set(entry.hash, entry);
  }

  private entryFor(id: string, tenant: string, state: ApiKeyState): KeyEntry {
    const { registeredAt, name, prefix, owner, expiresAt, rateLimitPerMinute, createdAt } = state;
    const scopes = this.interner.list(state.scopes);
    const tags = state.tags && this.interner.list(state.tags);
    const key = { id, tenant, name, scopes, prefix, owner, expiresAt, rateLimitPerMinute, tags, createdAt };
    return {
      status: state.status,
      usedAt: 0,
      expiresAt,
      owner,
      scopes,
      key: Object.freeze(key),
      tenant,
      hash: fromHex(state.hash),
      registeredAt,
    };
  }
}

/**
 * Whether `a` wins over `b` when both have the same hash. Anyone who can read the log knows the hashes, and
 * could register one in another tenant. The first registration therefore keeps the hash permanently, even
 * once revoked, and regardless of the order in which partitions are read.
 */
function precedes(a: KeyEntry, b: KeyEntry): boolean {
  return a.registeredAt === b.registeredAt ? a.tenant < b.tenant : a.registeredAt < b.registeredAt;
}

/** The folds that keep a model's `KeyTable` up to date. */
export function keyFolds<Model extends { readonly keys: KeyTable }>(): Fold<Model>[] {
  return [
    mirror(apiKey, {
      get: ({ keys }: Model, stateKey) => keys.get(stateKey),
      set: ({ keys }, stateKey, state) => state && keys.set(stateKey, state),
    }),
    mirror(subject, {
      get: ({ keys }: Model, { tenant, key }) => keys.frozen.get(tenant, key),
      set: ({ keys }, stateKey, state) => keys.frozen.set(stateKey, state),
    }),
  ];
}
