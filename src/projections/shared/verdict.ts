import { adminScope } from "../../actors/api-keys/api-key.js";
import { authLimits } from "../../actors/shared/limits.js";
import type { Freshness } from "../../engine/model/projection.js";

export type InvalidReason =
  "unknown" | "revoked" | "expired" | "disabled" | "frozen" | "missing_scope" | "stale";

export interface Invalid {
  readonly valid: false;
  readonly reason: InvalidReason;
}

/** What a secret must allow. If both are given, both must hold. */
export interface VerifyOptions {
  readonly scope?: string;
  readonly scopes?: readonly string[];
}

const because = (reason: InvalidReason): Invalid => Object.freeze({ valid: false, reason });

/** Made once, so that a flood of bad secrets makes no garbage. */
export const invalid: Readonly<Record<InvalidReason, Invalid>> = {
  unknown: because("unknown"),
  revoked: because("revoked"),
  expired: because("expired"),
  disabled: because("disabled"),
  frozen: because("frozen"),
  missing_scope: because("missing_scope"),
  stale: because("stale"),
};

/** Secrets come straight from requests. What cannot be one is not worth hashing. */
export function couldBeSecret(secret: unknown): secret is string {
  return typeof secret === "string" && secret.length > 0 && secret.length <= authLimits.secretChars;
}

export function implies(held: readonly string[], scope: string): boolean {
  return held.includes(scope) || held.includes(adminScope);
}

/**
 * A demand that makes no sense is not met. Neither `verify(secret, "admin")` nor a scope that was looked up
 * and not found may pass for no demand at all.
 */
export function satisfies(held: readonly string[], demand: VerifyOptions | undefined): boolean {
  if (demand === undefined) return true;
  if (typeof demand !== "object" || demand === null || Array.isArray(demand)) return false;
  const { scope, scopes }: VerifyOptions = demand;
  if ("scope" in demand && (scope === undefined || !implies(held, scope))) return false;
  if (!("scopes" in demand)) return true;
  if (!Array.isArray(scopes)) return false;
  for (const each of scopes) if (!implies(held, each)) return false;
  return true;
}

/** Before it says "unknown", catches up with the log and looks again: the secret may be a moment old. */
export async function verifyAfterCatchUp<Valid extends { readonly valid: true }>(
  freshness: Freshness,
  look: () => Valid | Invalid,
): Promise<Valid | Invalid> {
  const first = look();
  if (first !== invalid.unknown) return first;
  try {
    await freshness.catchUp();
  } catch {
    return invalid.stale;
  }
  return look();
}
