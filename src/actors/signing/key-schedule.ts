// Which of a tenant's JWT keys are published, which one signs, and when the next one is due.

import type { KeyPair } from "./jwt-keys.js";

export interface Schedule {
  readonly overlapSeconds: number;
  readonly rotateEverySeconds: number | null;
}

export interface StoredKey extends KeyPair {
  readonly createdAt: number;
  /** When the key starts signing. It is not set if the key could sign as soon as it was created. */
  readonly activatesAt?: number;
  /** When the key leaves the JWKS. It is not set for the newest key. */
  readonly retiresAt?: number;
}

export interface KeyManagerState extends Schedule {
  readonly status: "signing";
  /** The newest key. Until its `activatesAt`, one of the overlapping keys signs instead. */
  readonly active: StoredKey;
  /** The previous keys that are still in the JWKS, newest first. */
  readonly overlapping: readonly (StoredKey & { readonly retiresAt: number })[];
}

const daySeconds = 86_400;

export const defaultSchedule: Schedule = { overlapSeconds: daySeconds, rotateEverySeconds: 90 * daySeconds };

/** Returns the keys in the JWKS, newest first. It checks the time itself, and does not wait for `Retired`. */
export function publishedAt({ active, overlapping }: KeyManagerState, now: number): StoredKey[] {
  return [active, ...overlapping.filter(({ retiresAt }) => now < retiresAt)];
}

/**
 * Returns the key that signs at `now`, which is the newest key whose delay has passed. If that key would leave
 * the JWKS before the token's `expiresAt`, a newer key signs early. That can happen only if the overlap was
 * lengthened during a delay.
 */
export function signerAt(keys: KeyManagerState, now: number, expiresAt = now): StoredKey {
  let signer = keys.active;
  for (const key of publishedAt(keys, now)) {
    const { activatesAt = now, retiresAt = Infinity } = key;
    if (expiresAt <= retiresAt) signer = key;
    if (activatesAt <= now) break;
  }
  return signer;
}

/** Returns when the key of the next scheduled rotation is due to start signing. */
export function rotatesAt({ active, rotateEverySeconds }: KeyManagerState): number | undefined {
  if (rotateEverySeconds === null) return undefined;
  return (active.activatesAt ?? active.createdAt) + rotateEverySeconds * 1000;
}

/** Returns how long a scheduled rotation publishes its key before that key signs. */
export function scheduledDelaySeconds({ rotateEverySeconds }: Schedule): number {
  return Math.min(daySeconds, Math.floor((rotateEverySeconds ?? Infinity) / 2));
}

/**
 * Returns the default delay of a manual rotation. An hour outlasts the usual caches of a JWKS. A very short
 * overlap shortens the delay too, because its purpose is to remove the old key soon.
 */
export function manualDelaySeconds(overlapSeconds: number): number {
  return Math.min(3600, 10 * overlapSeconds);
}
