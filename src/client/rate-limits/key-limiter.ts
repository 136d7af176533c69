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
   * The largest part of a key's limit that this process takes ahead of need. With 0, the default, a host
   * counts every request. A lease lets no more through, but what it leaves unused is lost for that minute.
   */
  leaseShare: z.number().min(0).max(1).default(0),
  /** The answer once the lease is spent and no host replies. */
  whenUnavailable: z.enum(["refuse", "allow"]).default("refuse"),
  timeoutMs: z.int().min(1).max(limits.deadlineMs).default(1000),
});

export type LimiterOptions = z.input<typeof settings>;

export type Allowance =
  | {
      readonly allowed: true;
      /** Set for a request that was counted. What others took since this process last asked is not in it. */
      readonly quota?: { readonly remaining: number; readonly resetAfterMs: number };
      /** Set when a request is let through because no host replied. */
      readonly uncounted?: true;
    }
  | {
      readonly allowed: false;
      readonly reason: "rate_limited" | "too_many_keys" | "unavailable";
      readonly retryAfterMs: number;
    };

type LimitedKey = Pick<VerifiedKey, "id" | "tenant" | "rateLimitPerMinute">;

/** What this process holds of one key's minute. Times are by the monotonic clock. */
interface Quota {
  readonly limit: number;
  unused: number;
  /** How much was leased in this minute. */
  leased: number;
  /** How much nobody had taken, at the last lease. */
  remainingAtHost: number;
  endsAt: number;
  /** The answer, until `askAt`, for what the lease does not cover. */
  cachedAnswer: Allowance | undefined;
  cachedAt: number;
  cachedUntil: number;
  readonly waiting: { resolve(allowance: Allowance): void; reject(error: unknown): void }[];
}

const minuteMs = 60_000;
/** How long a refusal or a silence is taken to hold, so that a flood asks the host only this often. */
const answerCacheMs = 1000;

const allowed: Allowance = Object.freeze({ allowed: true });
const uncounted: Allowance = Object.freeze({ allowed: true, uncounted: true });

/** Counts each API key's requests in the `rateWindow` named `api-key:<id>`, which all processes share. */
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

  /** Counts one request of a verified key. A key with no limit is allowed at once. */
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

  /** One command is under way for a key at a time, and the next asks for all who have come meanwhile. */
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

  /** Says how many of the needed were granted, and what the rest are told. */
  async #lease(key: LimitedKey, quota: Quota, needed: number): Promise<{ granted: number; rest: Allowance }> {
    const { leaseShare, whenUnavailable, timeoutMs } = this.#settings;
    const sentAt = performance.now();
    if (sentAt >= quota.endsAt) quota.leased = 0;
    // Leases double as they are used up, so that a process which seldom sees a key strands little of it.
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
      // From when it was asked for, so that a lease ends no later than the window which counted it.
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

/** `behind` is how many more were granted by the same command. */
function counted({ remainingAtHost, unused, endsAt }: Quota, grantedAfter: number): Allowance {
  const resetAfterMs = Math.max(1, Math.ceil(endsAt - performance.now()));
  return { allowed: true, quota: { remaining: remainingAtHost + unused + grantedAfter, resetAfterMs } };
}

function refused(reason: Extract<Allowance, { allowed: false }>["reason"], retryAfterMs: number): Allowance {
  return { allowed: false, reason, retryAfterMs: Math.max(1, retryAfterMs) };
}
