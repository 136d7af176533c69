import { adminScope } from "../../actors/api-keys/api-key.js";
import { authLimits } from "../../actors/shared/limits.js";
import type { Freshness } from "../../engine/model/projection.js";

/**
 * Why a secret failed verification. `stale` means that the follower could not confirm that it is up to date,
 * so the secret may still be valid.
 */
export type InvalidReason =
  "unknown" | "revoked" | "expired" | "disabled" | "frozen" | "missing_scope" | "stale";

/** The result of a failed verification. */
export interface Invalid {
  readonly valid: false;
  readonly reason: InvalidReason;
}

/** The scopes that a secret must have. If you give both fields, it must have all their scopes. */
export interface VerifyOptions {
  readonly scope?: string;
  readonly scopes?: readonly string[];
}

const invalidVerdict = (reason: InvalidReason): Invalid => Object.freeze({ valid: false, reason });

/** These results are shared, so that a flood of bad secrets allocates nothing. */
export const invalid: Readonly<Record<InvalidReason, Invalid>> = {
  unknown: invalidVerdict("unknown"),
  revoked: invalidVerdict("revoked"),
  expired: invalidVerdict("expired"),
  disabled: invalidVerdict("disabled"),
  frozen: invalidVerdict("frozen"),
  missing_scope: invalidVerdict("missing_scope"),
  stale: invalidVerdict("stale"),
};

/** Whether a value from a request has the type and length of a secret. Other values are not worth hashing. */
export function couldBeSecret(secret: unknown): secret is string {
  return typeof secret === "string" && secret.length > 0 && secret.length <= authLimits.secretChars;
}

/** Whether the granted scopes include `scope`. The `admin` scope includes every other. */
export function hasScope(granted: readonly string[], scope: string): boolean {
  return granted.includes(scope) || granted.includes(adminScope);
}

/**
 * Whether the granted scopes meet the requirement. A malformed requirement fails closed: mistakes such as
 * `verify(secret, "admin")` or `{ scope: undefined }` must not be taken to require nothing.
 */
export function satisfies(granted: readonly string[], required: VerifyOptions | undefined): boolean {
  if (required === undefined) return true;
  if (typeof required !== "object" || required === null || Array.isArray(required)) return false;
  const { scope, scopes }: VerifyOptions = required;
  if ("scope" in required && (scope === undefined || !hasScope(granted, scope))) return false;
  if (!("scopes" in required)) return true;
  if (!Array.isArray(scopes)) return false;
  for (const each of scopes) if (!hasScope(granted, each)) return false;
  return true;
}

/**
 * Calls `verify`. If the result is `unknown`, it catches up with the log and calls it again, because the
 * secret may have just been created.
 */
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
