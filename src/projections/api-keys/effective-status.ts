// This is separate from the directory, so that the command line can import it without loading the actors.
import type { ListedKey } from "./api-key-directory.js";

/**
 * Returns a key's status, allowing for expiry. The stored status is never `expired`, because expiry produces
 * no event.
 */
export function effectiveStatus(
  { status, expiresAt = Number.POSITIVE_INFINITY }: ListedKey,
  now: number,
): ListedKey["status"] | "expired" {
  return status !== "revoked" && expiresAt <= now ? "expired" : status;
}
