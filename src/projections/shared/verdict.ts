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

const invalidVerdict = (reason: InvalidReason): Invalid => Object.freeze({ valid: false, reason });

/** Made once, so that a flood of bad secrets makes no garbage. */
export const invalid: Readonly<Record<InvalidReason, Invalid>> = {
  unknown: invalidVerdict("unknown"),
  revoked: invalidVerdict("revoked"),
  expired: invalidVerdict("expired"),
  disabled: invalidVerdict("disabled"),
  frozen: invalidVerdict("frozen"),
  missing_scope: invalidVerdict("missing_scope"),
  stale: invalidVerdict("stale"),
};

/** Secrets come straight from requests. What cannot be one is not worth hashing. */
export function couldBeSecret(secret: unknown): secret is string {
  return typeof secret === "string" && secret.length > 0 && secret.length <= authLimits.secretChars;
}

export function implies(granted: readonly string[], scope: string): boolean {
  return granted.includes(scope) || granted.includes(adminScope);
}

/**
 * A demand that makes no sense is not met. Neither `verify(secret, "admin")` nor a scope that was looked up
 * and not found may pass for no demand at all.
 */
export function satisfies(granted: readonly string[], required: VerifyOptions | undefined): boolean {
  if (required === undefined) return true;
  if (typeof required !== "object" || required === null || Array.isArray(required)) return false;
  const { scope, scopes }: VerifyOptions = required;
  if ("scope" in required && (scope === undefined || !implies(granted, scope))) return false;
  if (!("scopes" in required)) return true;
  if (!Array.isArray(scopes)) return false;
  for (const each of scopes) if (!implies(granted, each)) return false;
  return true;
}

/** Before it says "unknown", catches up with the log and looks again: the secret may be a moment old. */
export async function verifyAfterCatchUp<Valid extends { readonly valid: true }>(
  freshness: Freshness,
  verify: () => Valid | Invalid,
): Promise<Valid | Invalid> {
  const first = verify();
  if (first !== invalid.unknown) return first;
  try {
    await freshness.catchUp();
  } catch {
    return invalid.stale;
  }
  return verify();
}
