import { z } from "zod";
import type { PrepareContext } from "../../engine/model/command.js";
import type { Event } from "../../engine/model/events.js";
import { authLimits } from "./limits.js";

// A code that people type is short enough to guess, so wrong attempts are counted, and short enough to
// find from its hash, so the log holds an HMAC of it.

export const shortCode = z.string().min(1).max(authLimits.secretChars);

export const maxAttempts = z.int().min(1).max(authLimits.wrongAttempts).default(5);

/** The key is part of it, or whoever may issue codes could issue every one and compare them in the log. */
export function macOfCode(code: string, { mac, key }: PrepareContext<unknown>): string {
  return mac(JSON.stringify([key, code]));
}

interface AttemptLimited {
  readonly attemptsLeft: number;
}

/** The events of a wrong attempt. The last one locks the code. */
export function missEvents(
  { attemptsLeft }: AttemptLimited,
  { Missed, Locked }: Record<"Missed" | "Locked", (data: Record<string, never>) => Event>,
): Event[] {
  return attemptsLeft > 1 ? [Missed({})] : [Missed({}), Locked({})];
}

export function afterMiss<S extends AttemptLimited>(state: S): S {
  return { ...state, attemptsLeft: state.attemptsLeft - 1 };
}
