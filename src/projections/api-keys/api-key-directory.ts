import {
  type ApiKeyDescription,
  type ApiKeyState,
  apiKey,
  describeApiKey,
} from "../../actors/api-keys/api-key.js";
import { type KeyUse, keyUsage } from "../../actors/api-keys/key-usage.js";
import { instantInput, parseOrThrow } from "../../engine/base/schemas.js";
import { defineProjection, mirror, type StateKey } from "../../engine/model/projection.js";
import { freshTenant, type InTenant } from "../shared/by-tenant.js";
import { type Page, type PageOptions, pageOf } from "../shared/page.js";
import { TimeIndex, type TimeIndexEntry } from "../shared/time-index.js";

/** An API key as the management queries return it. It never includes the secret. */
export interface ListedKey extends ApiKeyDescription {
  /**
   * When the key was last used, in milliseconds since 1970. Verifying processes report usage every few
   * minutes, so it can lag.
   */
  readonly lastUsedAt: number | undefined;
}

export interface ListKeysOptions extends InTenant, PageOptions {
  /** Whether to list revoked keys too. Default: false. */
  readonly includeRevoked?: boolean | undefined;
  /** Lists only the keys created at or after this time, given in milliseconds since 1970 or in ISO 8601. */
  readonly createdSince?: number | string | undefined;
}

/** One tenant's API keys, with an index for each order in which they are queried. */
class TenantKeys {
  readonly states = new Map<string, ApiKeyState>();
  readonly byCreation = new TimeIndex();
  /** This index and the next two exclude revoked keys. */
  readonly unrevokedByCreation = new TimeIndex();
  readonly byActivity = new TimeIndex();
  readonly byExpiry = new TimeIndex();
  /** Kept apart from `states`, because usage is in a different log and may arrive before the key does. */
  private readonly lastUsed = new Map<string, number>();

  constructor(private readonly tenant: string) {}

  set(id: string, key: ApiKeyState): void {
    const old = this.states.get(id);
    this.states.set(id, key);
    this.byCreation.move(id, old?.createdAt, key.createdAt);
    const [before, after] = [unrevoked(old), unrevoked(key)];
    const usedAt = this.lastUsed.get(id);
    this.unrevokedByCreation.move(id, before?.createdAt, after?.createdAt);
    this.byActivity.move(id, before && (usedAt ?? before.createdAt), after && (usedAt ?? after.createdAt));
    this.byExpiry.move(id, before && (before.expiresAt ?? Infinity), after && (after.expiresAt ?? Infinity));
  }

  recordUse({ id, at }: KeyUse): void {
    const key = unrevoked(this.states.get(id));
    if (key !== undefined) this.byActivity.move(id, this.lastUsed.get(id) ?? key.createdAt, at);
    this.lastUsed.set(id, at);
  }

  /** Returns a copy, which the caller may change. */
  describe(id: string): ListedKey | undefined {
    const key = this.states.get(id);
    if (key === undefined) return undefined;
    const lists = { scopes: [...key.scopes], tags: key.tags && [...key.tags] };
    return { ...describeApiKey(this.tenant, id, key), ...lists, lastUsedAt: this.lastUsed.get(id) };
  }

  page(
    options: PageOptions,
    entriesAfter: (start: TimeIndexEntry | undefined) => Iterable<TimeIndexEntry>,
  ): Page<ListedKey> {
    const { items, next } = pageOf(options, entriesAfter);
    return { items: items.flatMap(({ id }) => this.describe(id) ?? []), next };
  }
}

type Tenants = Map<string, TenantKeys>;

/**
 * Lists API keys for management queries. It is separate from `apiKeyIndex`, so that a process which only
 * verifies keys does not hold these indexes in memory.
 */
export const apiKeyDirectory = defineProjection({
  name: "apiKeyDirectory",
  initial: (): Tenants => new Map(),
  folds: (fold) => [
    mirror(apiKey, {
      get: (tenants: Tenants, { tenant, key }) => tenants.get(tenant)?.states.get(key),
      set: (tenants, { tenant, key }, state) => state && getOrAddTenant(tenants, tenant).set(key, state),
    }),
    fold(keyUsage, { on: { Used: applyUses }, seed: applyUses }),
  ],
  reads(tenants, freshness) {
    function keysIn(where: InTenant | undefined): TenantKeys {
      const tenant = freshTenant(freshness, where);
      return tenants.get(tenant) ?? new TenantKeys(tenant);
    }

    return {
      get: (id: string, where?: InTenant): ListedKey | undefined => keysIn(where).describe(id),

      /** Lists keys, newest first. */
      list(options: ListKeysOptions = {}): Page<ListedKey> {
        const keys = keysIn(options);
        const since = parseOrThrow(instantInput, options.createdSince ?? 0, "createdSince", "invalid_input");
        const index = options.includeRevoked ? keys.byCreation : keys.unrevokedByCreation;
        return keys.page(options, (start) => index.descending(start, since));
      },

      /**
       * Lists the unrevoked keys not used since `time`, longest idle first. A key that was never used counts
       * as idle since its creation.
       */
      unusedSince(time: number | string, options: InTenant & PageOptions = {}): Page<ListedKey> {
        const keys = keysIn(options);
        const until = parseOrThrow(instantInput, time, "time", "invalid_input");
        return keys.page(options, (start) => keys.byActivity.ascending(start, until));
      },

      /**
       * Whether the tenant has a key that is neither revoked nor expired. If so, `createFirst` is refused.
       */
      hasLiveKey: (where?: InTenant): boolean => (keysIn(where).byExpiry.latest?.at ?? 0) > freshness.now(),
    };
  },
});

function getOrAddTenant(tenants: Tenants, tenant: string): TenantKeys {
  const keys = tenants.get(tenant) ?? new TenantKeys(tenant);
  tenants.set(tenant, keys);
  return keys;
}

function applyUses(tenants: Tenants, { uses }: { uses: readonly KeyUse[] }, { tenant }: StateKey): void {
  const keys = getOrAddTenant(tenants, tenant);
  for (const use of uses) keys.recordUse(use);
}

function unrevoked(key: ApiKeyState | undefined): ApiKeyState | undefined {
  return key?.status === "revoked" ? undefined : key;
}
