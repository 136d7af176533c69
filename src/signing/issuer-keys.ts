import { setTimeout as delay } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { createLocalJWKSet } from "jose";
import { LRUCache } from "lru-cache";
import { ignore } from "../engine/base/errors.js";
import type { IssuerKey } from "../events/signing/jwks-cache.js";
import { fetchKeys, issuerUnavailable } from "./discovery.js";
import { signingLimits } from "./limits.js";

export type KeyFinder = ReturnType<typeof createLocalJWKSet>;

/** A cache of one issuer's keys that all hosts share. If either method fails or hangs, requests still succeed. */
export interface SharedKeys {
  read(): Promise<{ keys: IssuerKey[]; expiresAt: number } | undefined>;
  write(keys: IssuerKey[]): Promise<unknown>;
}

interface FetchedKeys {
  readonly keys: KeyFinder;
  /** When the fetch started, on the monotonic clock. */
  readonly startedAt: number;
}

/** The timeout for the shared cache. If its partition is failing over, it is quicker to ask the issuer. */
const sharedReadMs = 500;

/** This process's cache of one issuer's keys. It throttles fetches, and concurrent requests share one fetch. */
export class IssuerKeys {
  private cache: { readonly keys: KeyFinder; isFresh(): boolean } | undefined;
  private fetching: Promise<FetchedKeys> | undefined;
  private lastStartedAt = -Infinity;
  private waiting = 0;
  private waitingBytes = 0;

  constructor(private readonly issuer: string) {}

  /**
   * Yields the cached keys first, and then fetched keys if the caller keeps iterating. The last set comes from
   * a fetch that started after this call, so it includes every key that the issuer had published when it signed
   * the caller's token. `bytes` is the size of the caller's request.
   */
  async *candidateKeys(shared: SharedKeys, bytes: number): AsyncGenerator<KeyFinder> {
    const askedAt = performance.now();
    const cached = this.cachedKeys() ?? (await this.readShared(shared));
    if (cached !== undefined) yield cached;
    for (let startedAt = -Infinity; startedAt < askedAt; ) {
      const fetched = await this.joinFetch(shared, bytes);
      startedAt = fetched.startedAt;
      yield fetched.keys;
    }
  }

  private cachedKeys(): KeyFinder | undefined {
    return this.cache?.isFresh() ? this.cache.keys : undefined;
  }

  /**
   * Caches the keys until either clock says that `forMs` has passed. One clock is not enough: the wall clock
   * can be set back, and the monotonic clock stops while the machine is suspended.
   */
  private cacheFor(keys: KeyFinder, forMs: number): void {
    const [wallEnd, monotonicEnd] = [Date.now() + forMs, performance.now() + forMs];
    this.cache = { keys, isFresh: () => Date.now() < wallEnd && performance.now() < monotonicEnd };
  }

  private async readShared(shared: SharedKeys): Promise<KeyFinder | undefined> {
    const reading = shared.read().catch(() => undefined);
    const copy = await Promise.race([reading, delay(sharedReadMs, undefined, { ref: false })]);
    if (copy && !this.cachedKeys())
      this.cacheFor(createLocalJWKSet({ keys: copy.keys }), copy.expiresAt - Date.now());
    return this.cachedKeys();
  }

  /**
   * Waits for the current fetch, or starts one. The number and size of waiting requests are limited, because
   * anyone can send a token with an unknown key, and each waiting request takes up capacity in its partition.
   */
  private async joinFetch(shared: SharedKeys, bytes: number): Promise<FetchedKeys> {
    if (
      this.waiting >= signingLimits.issuerWaits ||
      this.waitingBytes + bytes > signingLimits.issuerWaitBytes
    ) {
      throw issuerUnavailable(this.issuer, `${this.waiting} requests are waiting for its keys already`);
    }
    this.fetching ??= this.fetch(shared).finally(() => {
      this.fetching = undefined;
    });
    this.waiting++;
    this.waitingBytes += bytes;
    return this.fetching.finally(() => {
      this.waiting--;
      this.waitingBytes -= bytes;
    });
  }

  /**
   * Fetches the keys, at most once every `issuerRefetchMs`. An early fetch is delayed, not refused. Otherwise
   * valid tokens would fail if the issuer rotated its keys just after a fetch.
   */
  private async fetch(shared: SharedKeys): Promise<FetchedKeys> {
    const earlyByMs = this.lastStartedAt + signingLimits.issuerRefetchMs - performance.now();
    if (earlyByMs > 0) await delay(earlyByMs);
    const startedAt = performance.now();
    this.lastStartedAt = startedAt;
    const jwks = await fetchKeys(this.issuer);
    const keys = createLocalJWKSet({ keys: jwks });
    // Update the shared cache only if the keys changed. Each write is logged, and any forged token can cause a
    // fetch.
    if (!isDeepStrictEqual(this.cachedKeys()?.jwks(), keys.jwks())) shared.write(jwks).catch(ignore);
    this.cacheFor(keys, signingLimits.issuerKeysMs);
    return { keys, startedAt };
  }
}

const issuers = new LRUCache<string, IssuerKeys>({
  maxSize: signingLimits.trustedSubjects,
  sizeCalculation: () => 1,
  ttl: signingLimits.issuerKeysMs,
  updateAgeOnGet: true,
  ttlAutopurge: true,
  memoMethod: (issuer) => new IssuerKeys(issuer),
});

/** Returns an issuer's key cache. All tenants share it, so that the fetch throttle applies to the issuer as a whole. */
export function keysOf(issuer: string): IssuerKeys {
  return issuers.memo(issuer);
}
