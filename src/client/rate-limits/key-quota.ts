import { setTimeout as sleep } from "node:timers/promises";
import { rateWindow } from "../../actors/rate-limits/rate-window.js";
import { authLimits } from "../../actors/shared/limits.js";
import { hasCode, ignore } from "../../engine/base/errors.js";
import { type CallOptions, type Calls, callsTo } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { RefusedError } from "../../engine/client/errors.js";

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

/** How one key's requests are counted. */
export interface QuotaSettings {
  readonly keyId: string;
  readonly limit: number;
  /** The most requests that one command may lease in advance. */
  readonly maxLease: number;
  readonly whenUnavailable: "refuse" | "allow";
  readonly callOptions: CallOptions;
}

/** This process's view of one of the host's windows. Times other than `resetAt` are on the monotonic clock. */
interface Window {
  /** The window's end on the host's clock, which identifies it. It is 0 if the host is too old to take refunds. */
  readonly resetAt: number;
  endsAt: number;
  /** The requests that the host has granted to this process, less those that it has given back. */
  granted: number;
  /** The granted requests that have not been used yet. */
  unused: number;
  /** The quota that no process had taken, as of the last reply. */
  remainingAtHost: number;
}

/** How long a refusal or a timeout is cached, so that a flood of requests asks the host only this often. */
const answerCacheMs = 1000;
/** A process that finds a window full asks again for this many lease durations, and this often in each. */
const recheck = { forLeases: 2.5, timesPerLease: 5 };

const uncounted: Allowance = Object.freeze({ allowed: true, uncounted: true });

/** The function that gives back each counted request. */
export const refunds = new WeakMap<Allowance, () => Promise<void>>();

/**
 * Counts one key's requests for one process.
 *
 * A process that sees the key often leases quota in advance, and gives back what it has not used within
 * `quotaLeaseMs`. A full window may therefore have room again soon. A process that finds it full keeps its
 * requests waiting until the other processes' leases have ended, and only then refuses them.
 */
export class KeyQuota {
  readonly #commands: CommandClient;
  readonly #settings: QuotaSettings;
  readonly #calls: Calls<typeof rateWindow>;
  readonly #waiting: { resolve(allowance: Allowance): void; reject(error: unknown): void }[] = [];
  #window: Window = { resetAt: 0, endsAt: 0, granted: 0, unused: 0, remainingAtHost: 0 };
  /** The size of the next lease, if it is asked for before `until`. */
  #nextLease = { size: 0, until: 0 };
  #leaseTimer: NodeJS.Timeout | undefined;
  /** Since when this process has found the window full every time, and when that window ends. */
  #full = { since: 0, until: 0 };
  /** The answer to give to requests that the lease does not cover. */
  #cached = { answer: uncounted, at: 0, until: 0 };

  constructor(commands: CommandClient, settings: QuotaSettings) {
    this.#commands = commands;
    this.#settings = settings;
    this.#calls = callsTo(commands, rateWindow, `api-key:${settings.keyId}`);
  }

  get limit(): number {
    return this.#settings.limit;
  }

  take(): Allowance | Promise<Allowance> {
    return (
      this.#localAnswer() ??
      new Promise((resolve, reject) => {
        if (this.#waiting.push({ resolve, reject }) === 1) void this.#serveWaiting();
      })
    );
  }

  /** Answers from the lease or the cached answer. Returns undefined if a host must be asked. */
  #localAnswer(): Allowance | undefined {
    const now = performance.now();
    if (this.#window.unused > 0 && now < this.#window.endsAt) return this.#use();
    const { answer, at, until } = this.#cached;
    if (now >= until) return undefined;
    return answer.allowed ? answer : refused(answer.reason, Math.ceil(answer.retryAfterMs - (now - at)));
  }

  /** Answers one request from the granted quota. */
  #use(): Allowance {
    const window = this.#window;
    const remaining = window.remainingAtHost + --window.unused;
    const resetAfterMs = Math.max(1, Math.ceil(window.endsAt - performance.now()));
    // The next lease gets a timer of its own.
    if (window.unused === 0) this.#cancelGivingBack();
    const allowance: Allowance = { allowed: true, quota: { remaining, resetAfterMs } };
    refunds.set(allowance, () => this.#refund(window));
    return allowance;
  }

  /**
   * Answers the requests that are waiting for quota. At most one command asks for quota at a time, and the next
   * one covers all the requests that arrived in the meantime.
   */
  async #serveWaiting(): Promise<void> {
    const waiting = this.#waiting;
    try {
      while (waiting.length > 0) {
        const needed = waiting.length;
        const refusal = await this.#ask(needed);
        // What a host has just granted is used even if its window has ended since, because it was counted.
        const answers = waiting.map((_, index) => {
          if (index >= needed) return this.#localAnswer();
          return refusal ?? (this.#window.unused > 0 ? this.#use() : undefined);
        });
        for (const [index, waiter] of waiting.splice(0).entries()) {
          const answer = answers[index];
          if (answer === undefined) waiting.push(waiter);
          else waiter.resolve(answer);
        }
        this.#scheduleGivingBack();
      }
    } catch (error) {
      for (const { reject } of waiting.splice(0)) reject(error);
    }
  }

  /** Asks a host for quota. Returns the answer for the `needed` requests if there is none to wait for. */
  async #ask(needed: number): Promise<Allowance | undefined> {
    const { limit, maxLease, whenUnavailable, callOptions } = this.#settings;
    const sentAt = performance.now();
    if (sentAt >= this.#window.endsAt) this.#window.unused = 0;
    const lease = sentAt < this.#nextLease.until ? Math.min(this.#nextLease.size, maxLease) : 0;
    try {
      const by = Math.min(needed + lease, limit);
      const reply = await this.#calls.increment({ limit, by, partial: true }, callOptions);
      const { granted, remaining, resetAt = 0 } = reply;
      // Measure from the time of sending, so that the lease cannot outlast the host's window.
      const endsAt = sentAt + reply.resetAfterMs;
      if (resetAt !== this.#window.resetAt) {
        this.#window = { resetAt, endsAt, granted: 0, unused: 0, remainingAtHost: 0 };
      }
      Object.assign(this.#window, { endsAt, remainingAtHost: remaining });
      this.#window.granted += granted;
      this.#window.unused += granted;
      this.#full.until = 0;
      // Leases double while each is used up in time, so a process that rarely sees the key leases nothing.
      this.#nextLease = { size: lease + granted, until: performance.now() + authLimits.quotaLeaseMs };
      return undefined;
    } catch (error) {
      if (error instanceof RefusedError && error.code === "rate_limited") {
        return this.#whenFull(sentAt, Number(error.details?.retryAfterMs));
      }
      if (hasCode(error, "too_many_keys")) return this.#cache(refused("too_many_keys", answerCacheMs));
      if (!["timeout", "unavailable", "overloaded"].some((code) => hasCode(error, code))) throw error;
      return this.#cache(whenUnavailable === "allow" ? uncounted : refused("unavailable", answerCacheMs));
    }
  }

  /** Returns the refusal, or waits a little and returns undefined if another process may still give quota back. */
  async #whenFull(sentAt: number, retryAfterMs: number): Promise<Allowance | undefined> {
    const { limit, maxLease } = this.#settings;
    const refusal = refused("rate_limited", retryAfterMs);
    if (maxLease === 0) return refusal;
    const now = performance.now();
    const until = sentAt + retryAfterMs;
    this.#full = { since: sentAt < this.#full.until ? this.#full.since : now, until };
    this.#nextLease.size = 0;
    const { granted, unused, endsAt } = this.#window;
    const hasUsedAll = granted - unused >= limit && now < endsAt;
    if (hasUsedAll || sentAt - this.#full.since >= recheck.forLeases * authLimits.quotaLeaseMs) {
      return this.#cache(refusal, Math.min(answerCacheMs, until - now));
    }
    await sleep(authLimits.quotaLeaseMs / recheck.timesPerLease);
    return undefined;
  }

  #cache(answer: Allowance, forMs = answerCacheMs): Allowance {
    const at = performance.now();
    this.#cached = { answer, at, until: at + forMs };
    return answer;
  }

  async #refund(window: Window): Promise<void> {
    if (window !== this.#window) return;
    window.unused++;
    // Other processes wait for quota to be given back only if the key's quota can be leased.
    if (this.#settings.maxLease === 0) await this.#giveBack();
    else this.#scheduleGivingBack();
  }

  #scheduleGivingBack(): void {
    if (this.#window.unused === 0) return;
    this.#leaseTimer ??= setTimeout(this.#giveBack, authLimits.quotaLeaseMs);
    this.#commands.beforeClose.add(this.#giveBack);
  }

  #cancelGivingBack(): void {
    clearTimeout(this.#leaseTimer);
    this.#leaseTimer = undefined;
    this.#commands.beforeClose.delete(this.#giveBack);
  }

  /** Gives the unused quota back to the host. If that fails, the quota is lost until its window ends. */
  readonly #giveBack = async (): Promise<void> => {
    this.#cancelGivingBack();
    const { limit, callOptions } = this.#settings;
    const window = this.#window;
    const by = window.unused;
    if (by === 0 || window.resetAt === 0) return;
    window.unused = 0;
    window.granted -= by;
    window.remainingAtHost += by;
    this.#cached.until = 0;
    await this.#calls
      .increment({ limit, by, partial: true, refundTo: window.resetAt }, callOptions)
      .catch(ignore);
  };
}

export function refused(
  reason: Extract<Allowance, { allowed: false }>["reason"],
  retryAfterMs: number,
): Allowance {
  return { allowed: false, reason, retryAfterMs: Math.max(1, retryAfterMs) };
}
