import { randomFillSync } from "node:crypto";

const secretBytes = 32;

/** Random bytes are generated in bulk, because each call to the generator costs as much as a command. */
const pool = Buffer.alloc(128 * secretBytes);
let used = pool.length;

/**
 * Returns the prefix followed by 256 random bits. That is too many to guess, so an unsalted hash of the
 * secret is safe to store.
 */
export function newSecret(prefix: string): string {
  if (used === pool.length) {
    randomFillSync(pool);
    used = 0;
  }
  const secret = pool.toString("base64url", used, used + secretBytes);
  pool.fill(0, used, used + secretBytes);
  used += secretBytes;
  return `${prefix}${secret}`;
}
