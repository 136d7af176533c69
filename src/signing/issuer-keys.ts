import { setTimeout as delay } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { createLocalJWKSet } from "jose";
import { LRUCache } from "lru-cache";
import { ignore } from "../engine/base/errors.js";
import type { IssuerKey } from "../events/signing/jwks-cache.js";
import { fetchKeys, issuerUnavailable } from "./discovery.js";
import { signingLimits } from "./limits.js";

export type KeyFinder = ReturnType<typeof createLocalJWKSet>;

/** The copy of an issuer's keys that all hosts share. Either call may fail or hang, at no cost to a request. */
export interface SharedKeys {
  read(): Promise<{ keys: IssuerKey[]; expiresAt: number } | undefined>;
  write(keys: IssuerKey[]): Promise<unknown>;
}

interface FetchedKeys {
  readonly keys: KeyFinder;
  /** On the monotonic clock. */
  readonly startedAt: number;
}

/** Asking the issuer is quicker than waiting longer for a partition that is changing hands. */
const sharedReadMs = 500;

/** One issuer's keys in this process. */
export class IssuerKeys {
  private cache: { readonly keys: KeyFinder; isFresh(): boolean } | undefined;
  private fetching: Promise<FetchedKeys> | undefined;
  private lastStartedAt = -Infinity;
  private waiting = 0;
  private waitingBytes = 0;

  constructor(private readonly issuer: string) {}

  /**
   * The cached keys and then, for a caller that those did not satisfy, fetched ones. The last were asked for
   * after this call, so they include any key that the issuer had published when it made the caller's token.
   * `bytes` is the size of the caller's request.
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

  /** The wall clock may be set back, and the monotonic clock stops in a suspension, so either ends the keys' stay. */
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

  /** Anyone can send tokens with unknown keys, and each that waits takes room at its partition. */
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

  /** The throttle delays a fetch rather than denying it, or a rotation just after one would fail requests. */
  private async fetch(shared: SharedKeys): Promise<FetchedKeys> {
    const earlyByMs = this.lastStartedAt + signingLimits.issuerRefetchMs - performance.now();
    if (earlyByMs > 0) await delay(earlyByMs);
    const startedAt = performance.now();
    this.lastStartedAt = startedAt;
    const jwks = await fetchKeys(this.issuer);
    const keys = createLocalJWKSet({ keys: jwks });
    // A write is an entry, and any forged token causes a fetch.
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

/** All tenants share it, so that the throttle holds for the issuer as a whole. */
export function keysOf(issuer: string): IssuerKeys {
  return issuers.memo(issuer);
}
