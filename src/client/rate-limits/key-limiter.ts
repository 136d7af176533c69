import { LRUCache } from "lru-cache";
import { z } from "zod";
import { rateWindow } from "../../actors/rate-limits/rate-window.js";
import { authLimits } from "../../actors/shared/limits.js";
import { hasCode } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { RefusedError } from "../../engine/client/errors.js";
import type { VerifiedKey } from "../../projections/api-keys/key-table.js";

const settings = z.strictObject({
  /**
   * The largest fraction of a key's limit that this process leases in advance, to answer requests without a
   * network call. With 0, the default, a host counts every request. Leasing never exceeds the limit, but
   * leased quota that goes unused is lost for that minute.
   */
  leaseShare: z.number().min(0).max(1).default(0),
  /**
   * Whether to refuse or allow a request when the lease is used up and no host replies. Default: `refuse`.
   */
  whenUnavailable: z.enum(["refuse", "allow"]).default("refuse"),
  /** How long to wait for a host. Default: 1,000. */
  timeoutMs: z.int().min(1).max(limits.deadlineMs).default(1000),
});

export type LimiterOptions = z.input<typeof settings>;

/** A limiter's decision about one request. */
export type Allowance =
  | {
      readonly allowed: true;
      /**
       * Set if the request was counted. `remaining` does not allow for what other processes have used since
       * this process last asked a host.
       */
      readonly quota?: { readonly remaining: number; readonly resetAfterMs: number };
      /** Set if the request was allowed without being counted, because no host replied. */
      readonly uncounted?: true;
    }
  | {
      readonly allowed: false;
      readonly reason: "rate_limited" | "too_many_keys" | "unavailable";
      readonly retryAfterMs: number;
    };

type LimitedKey = Pick<VerifiedKey, "id" | "tenant" | "rateLimitPerMinute">;

/** This process's view of one key's current rate window. Times are on the monotonic clock. */
interface Quota {
  readonly limit: number;
  /** The leased requests that have not been used yet. */
  unused: number;
  /** The total leased in this window. */
  leased: number;
  /** The quota that no process had leased, as of the last reply. */
  remainingAtHost: number;
  endsAt: number;
  /** The answer to give, until `cachedUntil`, to requests that the lease does not cover. */
  cachedAnswer: Allowance | undefined;
  cachedAt: number;
  cachedUntil: number;
  readonly waiting: { resolve(allowance: Allowance): void; reject(error: unknown): void }[];
}

const minuteMs = 60_000;
/** How long a refusal or a timeout is cached, so that a flood of requests asks the host only this often. */
const answerCacheMs = 1000;

const allowed: Allowance = Object.freeze({ allowed: true });
const uncounted: Allowance = Object.freeze({ allowed: true, uncounted: true });

/**
 * Enforces API keys' rate limits across processes. It counts each key's requests in the shared `rateWindow`
 * named `api-key:<id>`.
 */
export class KeyLimiter {
  readonly #commands: CommandClient;
  readonly #settings: z.output<typeof settings>;
  readonly #quotas = new LRUCache<string, Quota>({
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
    const quota = this.#quotaOf(key, Math.min(limit, authLimits.rateCount));
    return (
      localAnswer(quota) ??
      new Promise((resolve, reject) => {
        if (quota.waiting.push({ resolve, reject }) === 1) void this.#serveWaiting(key, quota);
      })
    );
  }

  #quotaOf({ tenant, id }: LimitedKey, limit: number): Quota {
    const name = `${tenant.length}:${tenant}${id}`;
    const existing = this.#quotas.get(name);
    if (existing?.limit === limit) return existing;
    const counts = { unused: 0, leased: 0, remainingAtHost: 0 };
    const times = { endsAt: 0, cachedAt: 0, cachedUntil: 0 };
    const quota: Quota = { limit, cachedAnswer: undefined, waiting: [], ...counts, ...times };
    this.#quotas.set(name, quota);
    return quota;
  }

  /**
   * Answers the requests that are waiting for quota. Each key has at most one command in flight, and the next
   * command covers all the requests that arrived in the meantime.
   */
  async #serveWaiting(key: LimitedKey, quota: Quota): Promise<void> {
    const { waiting } = quota;
    try {
      while (waiting.length > 0) {
        const needed = waiting.length;
        const { granted, rest } = await this.#lease(key, quota, needed);
        const answers = waiting.map((_, index) =>
          index < granted ? counted(quota, granted - index - 1) : index < needed ? rest : localAnswer(quota),
        );
        for (const [index, waiter] of waiting.splice(0).entries()) {
          const answer = answers[index];
          if (answer === undefined) waiting.push(waiter);
          else waiter.resolve(answer);
        }
      }
    } catch (error) {
      for (const { reject } of waiting.splice(0)) reject(error);
    }
  }

  /**
   * Asks a host for quota. Returns how many of the `needed` requests were granted, and the answer for the
   * rest.
   */
  async #lease(key: LimitedKey, quota: Quota, needed: number): Promise<{ granted: number; rest: Allowance }> {
    const { leaseShare, whenUnavailable, timeoutMs } = this.#settings;
    const sentAt = performance.now();
    if (sentAt >= quota.endsAt) quota.leased = 0;
    // Start small and double the lease each time, so that a process which rarely sees a key wastes little
    // quota.
    const prefetch = Math.min(quota.leased, Math.floor(quota.limit * leaseShare));
    const cacheAnswer = (answer: Allowance, forMs: number): { granted: number; rest: Allowance } => {
      const now = performance.now();
      Object.assign(quota, { cachedAnswer: answer, cachedAt: now, cachedUntil: now + forMs });
      return { granted: 0, rest: answer };
    };
    try {
      const { granted, remaining, resetAfterMs } = await callsTo(
        this.#commands,
        rateWindow,
        `api-key:${key.id}`,
      ).increment(
        { limit: quota.limit, by: Math.min(needed + prefetch, quota.limit), partial: true },
        { tenant: key.tenant, lane: "direct", timeoutMs },
      );
      quota.unused = Math.max(0, granted - needed);
      quota.leased += granted;
      quota.remainingAtHost = remaining;
      // Measure from the time of sending, so that the lease cannot outlast the host's window.
      quota.endsAt = sentAt + resetAfterMs;
      return { granted: Math.min(granted, needed), rest: refused("rate_limited", resetAfterMs) };
    } catch (error) {
      if (error instanceof RefusedError && error.code === "rate_limited") {
        const retryAfterMs = Number(error.details?.retryAfterMs);
        const forMs = leaseShare === 0 ? 0 : Math.min(answerCacheMs, retryAfterMs);
        return cacheAnswer(refused("rate_limited", retryAfterMs), forMs);
      }
      if (hasCode(error, "too_many_keys"))
        return cacheAnswer(refused("too_many_keys", answerCacheMs), answerCacheMs);
      if (!["timeout", "unavailable", "overloaded"].some((code) => hasCode(error, code))) throw error;
      return cacheAnswer(
        whenUnavailable === "allow" ? uncounted : refused("unavailable", answerCacheMs),
        answerCacheMs,
      );
    }
  }
}

/** Answers from the lease or the cached answer. Returns undefined if a host must be asked. */
function localAnswer(quota: Quota): Allowance | undefined {
  const now = performance.now();
  if (quota.unused > 0 && now < quota.endsAt) {
    quota.unused--;
    return counted(quota, 0);
  }
  const { cachedAnswer, cachedAt, cachedUntil } = quota;
  if (cachedAnswer === undefined || now >= cachedUntil) return undefined;
  if (cachedAnswer.allowed) return cachedAnswer;
  return refused(cachedAnswer.reason, Math.ceil(cachedAnswer.retryAfterMs - (now - cachedAt)));
}

/** `grantedAfter` is the number of later requests that the same command granted. */
function counted({ remainingAtHost, unused, endsAt }: Quota, grantedAfter: number): Allowance {
  const resetAfterMs = Math.max(1, Math.ceil(endsAt - performance.now()));
  return { allowed: true, quota: { remaining: remainingAtHost + unused + grantedAfter, resetAfterMs } };
}

function refused(reason: Extract<Allowance, { allowed: false }>["reason"], retryAfterMs: number): Allowance {
  return { allowed: false, reason, retryAfterMs: Math.max(1, retryAfterMs) };
}
