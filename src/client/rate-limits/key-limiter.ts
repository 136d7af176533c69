import { LRUCache } from "lru-cache";
import { z } from "zod";
import { authLimits } from "../../actors/shared/limits.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { VerifiedKey } from "../../projections/api-keys/key-table.js";
import { type Allowance, KeyQuota, refunds, refused } from "./key-quota.js";

export type { Allowance };

export const defaultTimeoutMs = 1000;

const settings = z.strictObject({
  /**
   * The largest fraction of a key's limit that this process leases in advance, to answer requests without a
   * network call. With 0, the default, a host counts every request. Leasing never exceeds the limit, and
   * leased quota that goes unused is given back.
   */
  leaseShare: z.number().min(0).max(1).default(0),
  /**
   * Whether to refuse or allow a request when the lease is used up and no host replies. Default: `refuse`.
   */
  whenUnavailable: z.enum(["refuse", "allow"]).default("refuse"),
  /** How long to wait for a host. Default: 1,000. */
  timeoutMs: z.int().min(1).max(limits.deadlineMs).default(defaultTimeoutMs),
});

export type LimiterOptions = z.input<typeof settings>;

type LimitedKey = Pick<VerifiedKey, "id" | "tenant" | "rateLimitPerMinute">;

const minuteMs = 60_000;

const allowed: Allowance = Object.freeze({ allowed: true });

/**
 * Enforces API keys' rate limits across processes. It counts each key's requests in the shared `rateWindow`
 * named `api-key:<id>`.
 */
export class KeyLimiter {
  readonly #commands: CommandClient;
  readonly #settings: z.output<typeof settings>;
  readonly #quotas = new LRUCache<string, KeyQuota>({
    // `max` would allocate room for every entry in advance.
    maxSize: authLimits.leasedKeys,
    sizeCalculation: () => 1,
    ttl: minuteMs,
    updateAgeOnGet: true,
    // With the default, the cache would start a timer every millisecond under load.
    ttlResolution: 1000,
  });

  constructor(commands: CommandClient, options: LimiterOptions) {
    this.#commands = commands;
    this.#settings = parseOrThrow(settings, options, "", "invalid_option");
  }

  /** Counts one request by a verified key. A key with no limit is allowed immediately. */
  async take(key: LimitedKey): Promise<Allowance> {
    const limit = key.rateLimitPerMinute;
    if (limit === undefined) return allowed;
    if (limit === 0) return refused("rate_limited", minuteMs);
    return this.#quotaOf(key, Math.min(limit, authLimits.rateCount)).take();
  }

  /**
   * Gives back the request that `take` counted for this allowance, for example because a later check refused it.
   * It does nothing if the request was not counted, was already given back, or was counted in an earlier window.
   */
  async refund(allowance: Allowance): Promise<void> {
    const refund = refunds.get(allowance);
    refunds.delete(allowance);
    await refund?.();
  }

  #quotaOf({ tenant, id }: LimitedKey, limit: number): KeyQuota {
    const name = `${tenant.length}:${tenant}${id}`;
    const existing = this.#quotas.get(name);
    if (existing?.limit === limit) return existing;
    const { leaseShare, whenUnavailable, timeoutMs } = this.#settings;
    const quota = new KeyQuota(this.#commands, {
      keyId: id,
      limit,
      maxLease: Math.floor(limit * leaseShare),
      whenUnavailable,
      callOptions: { tenant, timeoutMs, lane: "direct", failFast: true },
    });
    this.#quotas.set(name, quota);
    return quota;
  }
}
