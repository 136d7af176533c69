import { createHmac } from "node:crypto";
import type { ClientRateLimitInfo, Options, Store } from "express-rate-limit";
import { LRUCache } from "lru-cache";
import { z } from "zod";
import { rateWindow } from "../actors/rate-limits/rate-window.js";
import { label } from "../actors/shared/fields.js";
import { authLimits } from "../actors/shared/limits.js";
import type { Latch } from "../client/latch.js";
import { networkOf } from "../client/rate-limits/network.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import type { CallOptions } from "../engine/client/calls.js";
import { RefusedError } from "../engine/client/errors.js";
import { callOptionsOf, callSettings } from "./call-options.js";

const settings = callSettings.extend({
  /** The name of the rule, such as `login:`. Stores with the same prefix and secret share their counts. */
  prefix: label,
  /**
   * The HMAC key that hides client identifiers in the log. With a plain hash, an IP address could be
   * recovered by brute force.
   */
  secret: z.string().min(16),
});

export type RateLimitStoreOptions = z.input<typeof settings>;

/** Creates a store for one `express-rate-limit` limiter. All your processes share its counts. */
export function rateLimitStore(latch: Latch, options: RateLimitStoreOptions): Store {
  return new RateLimitStore(latch, parseOrThrow(settings, options, "", "invalid_option"));
}

/**
 * A client's hits over the limit in one window. They are counted only in this process, so a flood of them
 * writes nothing to the log.
 */
interface Excess {
  hits: number;
  readonly endsAt: number;
}

/** End times this close together belong to the same window. They differ only because of network latency. */
const sameWindowMs = 1000;

class RateLimitStore implements Store {
  readonly prefix: string;
  readonly #latch: Latch;
  readonly #secret: string;
  readonly #callOptions: CallOptions;
  #rule: { limit: number; windowSeconds: number } = { limit: authLimits.rateCount, windowSeconds: 60 };
  /** Whether an IPv6 address from a `keyGenerator` counts as its /64. The library's own keys are subnets already. */
  #countsNetworks = true;
  /** Entries have their own `endsAt`, so no `ttl` is needed. `max` would allocate them all in advance. */
  readonly #excess = new LRUCache<string, Excess>({
    maxSize: authLimits.refusedClients,
    sizeCalculation: () => 1,
  });

  constructor(latch: Latch, { prefix, secret, ...calls }: z.output<typeof settings>) {
    this.prefix = prefix;
    this.#latch = latch;
    this.#secret = secret;
    this.#callOptions = callOptionsOf(calls);
  }

  init({ limit, windowMs, ipv6Subnet }: Options): void {
    // Use the maximum if there is no fixed limit for the host to enforce. The limit may be a function of the
    // request, and `express-slow-down` sets it to 0 in order to see every hit.
    const fixedLimit =
      typeof limit === "function" || !(limit >= 1) ? authLimits.rateCount : Math.floor(limit);
    this.#rule = {
      limit: Math.min(fixedLimit, authLimits.rateCount),
      windowSeconds: Math.ceil(windowMs) / 1000,
    };
    this.#countsNetworks = ipv6Subnet !== false;
    this.#excess.clear();
  }

  async increment(client: string): Promise<ClientRateLimitInfo> {
    const key = this.#keyOf(client);
    // Measure from before the call, so that `resetTime` is never late. The library could otherwise refund a
    // hit to the next window.
    const sentAt = Date.now();
    try {
      const { count, resetAfterMs } = await this.#latch
        .actor(rateWindow, key)
        .increment(this.#rule, this.#callOptions);
      const endsAt = sentAt + resetAfterMs;
      // Drop the excess hits if a new window has opened. A reset in another process can open one early.
      if (count === 1 || endsAt > (this.#excess.get(key)?.endsAt ?? endsAt) + sameWindowMs) {
        this.#excess.delete(key);
      }
      return { totalHits: count, resetTime: new Date(endsAt) };
    } catch (error) {
      // Treat `too_many_keys` as over the limit too. If it were thrown, `passOnStoreError` would let a flood
      // of new clients through.
      if (!(error instanceof RefusedError && ["rate_limited", "too_many_keys"].includes(error.code)))
        throw error;
      const endsAt = sentAt + Number(error.details?.retryAfterMs ?? 1000);
      const hits = (this.#excessOf(key)?.hits ?? 0) + 1;
      this.#excess.set(key, { hits, endsAt });
      return { totalHits: this.#rule.limit + hits, resetTime: new Date(endsAt) };
    }
  }

  async decrement(client: string): Promise<void> {
    const key = this.#keyOf(client);
    const excess = this.#excessOf(key);
    // `skipFailedRequests` refunds each refused hit. The host never counted those, so refund them locally.
    // Decrementing the host's count would let the next request through.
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

  /**
   * `client` is unknown because a `keyGenerator` in plain JavaScript may return anything, such as a number.
   */
  #keyOf(client: unknown): string {
    const name = String(client);
    const input = JSON.stringify([this.prefix, this.#countsNetworks ? networkOf(name) : name]);
    return `${this.prefix}${createHmac("sha256", this.#secret).update(input).digest("base64url")}`;
  }

  #excessOf(key: string): Excess | undefined {
    const excess = this.#excess.get(key);
    return excess && Date.now() < excess.endsAt ? excess : undefined;
  }
}
