import { createHmac } from "node:crypto";
import type { ClientRateLimitInfo, Options, Store } from "express-rate-limit";
import { LRUCache } from "lru-cache";
import { z } from "zod";
import { rateWindow } from "../actors/rate-limits/rate-window.js";
import { label } from "../actors/shared/fields.js";
import { authLimits } from "../actors/shared/limits.js";
import type { Latch } from "../client/latch.js";
import { limits } from "../engine/base/limits.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import type { CallOptions } from "../engine/client/calls.js";
import { RefusedError } from "../engine/client/errors.js";

const settings = z.strictObject({
  /** Names the rule, such as `login:`. Stores with the same prefix and secret share their counts. */
  prefix: label,
  /** Keys the digest that the log holds. Without one, an IP address could be found by trying them all. */
  secret: z.string().min(16),
  /** Default: the client's. */
  tenant: z.string().min(1).max(limits.tenantChars).optional(),
});

export type RateLimitStoreOptions = z.input<typeof settings>;

/** A store for one `express-rate-limit` limiter, whose counts all processes share. */
export function rateLimitStore(latch: Latch, options: RateLimitStoreOptions): Store {
  return new RateLimitStore(latch, parseOrThrow(settings, options, "", "invalid_option"));
}

/** The hits of one window that were over the limit. No host counted them, so a flood of them writes nothing. */
interface Excess {
  hits: number;
  readonly endsAt: number;
}

/** Two replies about one window differ by their time in transit. */
const sameWindowMs = 1000;

class RateLimitStore implements Store {
  readonly prefix: string;
  readonly #latch: Latch;
  readonly #secret: string;
  readonly #callOptions: CallOptions;
  #rule: { limit: number; windowSeconds: number } = { limit: authLimits.rateCount, windowSeconds: 60 };
  /** Each entry has its own `endsAt`, so the cache needs no `ttl`. `max` would allocate every entry in advance. */
  readonly #excess = new LRUCache<string, Excess>({
    maxSize: authLimits.refusedClients,
    sizeCalculation: () => 1,
  });

  constructor(latch: Latch, { prefix, secret, tenant }: z.output<typeof settings>) {
    this.prefix = prefix;
    this.#latch = latch;
    this.#secret = secret;
    this.#callOptions = { tenant, lane: "direct" };
  }

  init({ limit, windowMs }: Options): void {
    // A function's limit is not known here, and `express-slow-down` sets 0 to be told of every hit.
    const fixedLimit =
      typeof limit === "function" || !(limit >= 1) ? authLimits.rateCount : Math.floor(limit);
    this.#rule = {
      limit: Math.min(fixedLimit, authLimits.rateCount),
      windowSeconds: Math.ceil(windowMs / 1000),
    };
    this.#excess.clear();
  }

  async increment(client: string): Promise<ClientRateLimitInfo> {
    const key = this.#keyOf(client);
    // From before the call, so that the library never gives a hit back to the window after its own.
    const sentAt = Date.now();
    try {
      const { count, resetAfterMs } = await this.#latch
        .actor(rateWindow, key)
        .increment(this.#rule, this.#callOptions);
      const endsAt = sentAt + resetAfterMs;
      // A new window has opened, perhaps early, after a reset in another process.
      if (count === 1 || endsAt > (this.#excess.get(key)?.endsAt ?? endsAt) + sameWindowMs) {
        this.#excess.delete(key);
      }
      return { totalHits: count, resetTime: new Date(endsAt) };
    } catch (error) {
      // A full tenant is a refusal too. As an error, `passOnStoreError` would let a flood of keys through.
      if (!(error instanceof RefusedError && ["rate_limited", "too_many_keys"].includes(error.code)))
        throw error;
      const endsAt = sentAt + Number(error.details?.retryAfterMs ?? 1000);
      const excess = this.#excessOf(key) ?? { hits: 0, endsAt };
      this.#excess.set(key, excess);
      return { totalHits: this.#rule.limit + ++excess.hits, resetTime: new Date(excess.endsAt) };
    }
  }

  async decrement(client: string): Promise<void> {
    const key = this.#keyOf(client);
    const excess = this.#excessOf(key);
    // `skipFailedRequests` gives back each refused hit. Taken off the host's count, it would admit the next.
    if (excess && excess.hits > 0) excess.hits--;
    else await this.#latch.actor(rateWindow, key).decrement({}, this.#callOptions);
  }

  async resetKey(client: string): Promise<void> {
    const key = this.#keyOf(client);
    await this.#latch.actor(rateWindow, key).reset({}, this.#callOptions);
    this.#excess.delete(key);
  }

  async get(client: string): Promise<ClientRateLimitInfo | undefined> {
    const sentAt = Date.now();
    const { count, resetAfterMs } = await this.#latch
      .actor(rateWindow, this.#keyOf(client))
      .read({}, this.#callOptions);
    return count === 0 ? undefined : { totalHits: count, resetTime: new Date(sentAt + resetAfterMs) };
  }

  /** A `keyGenerator` in plain JavaScript may give anything, such as a number. */
  #keyOf(client: unknown): string {
    const input = JSON.stringify([this.prefix, String(client)]);
    return `${this.prefix}${createHmac("sha256", this.#secret).update(input).digest("base64url")}`;
  }

  #excessOf(key: string): Excess | undefined {
    const excess = this.#excess.get(key);
    return excess && Date.now() < excess.endsAt ? excess : undefined;
  }
}
