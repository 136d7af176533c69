// Apart from the directory, so that the command line has it without loading the actors.
import type { ListedKey } from "./api-key-directory.js";

/** A key's status as a person reads it. An expiry is no event, so the stored one never says `expired`. */
export function effectiveStatus(
  { status, expiresAt = Number.POSITIVE_INFINITY }: ListedKey,
  now: number,
): ListedKey["status"] | "expired" {
  return status !== "revoked" && expiresAt <= now ? "expired" : status;
}
