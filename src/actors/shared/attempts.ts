import { z } from "zod";
import type { Event } from "../../engine/model/events.js";
import type { PrepareContext } from "../../engine/model/types.js";
import { authLimits } from "./limits.js";

// Protection for the short codes that people type. Such a code can be guessed, so wrong attempts are limited.
// It can also be recovered from a plain hash by brute force, so the log stores its HMAC.

export const shortCode = z.string().min(1).max(authLimits.secretChars);

export const maxAttempts = z.int().min(1).max(authLimits.wrongAttempts).default(5);

/**
 * Returns the HMAC of a code together with the actor's key. Without the key, a caller who may issue codes could
 * issue every possible code, and match their HMACs against those in the log.
 */
export function macOfCode(code: string, { mac, key }: PrepareContext<unknown>): string {
  return mac(JSON.stringify([key, code]));
}

interface AttemptLimited {
  readonly attemptsLeft: number;
}

/** Returns the events for a wrong attempt. The last allowed attempt also locks the code. */
export function missEvents(
  { attemptsLeft }: AttemptLimited,
  { Missed, Locked }: Record<"Missed" | "Locked", (data: Record<string, never>) => Event>,
): Event[] {
  return attemptsLeft > 1 ? [Missed({})] : [Missed({}), Locked({})];
}

export function afterMiss<S extends AttemptLimited>(state: S): S {
  return { ...state, attemptsLeft: state.attemptsLeft - 1 };
}
