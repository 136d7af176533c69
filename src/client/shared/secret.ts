import { randomFillSync } from "node:crypto";

const secretBytes = 32;

/** One call for randomness costs as much as a command, whatever its size. */
const pool = Buffer.alloc(128 * secretBytes);
let used = pool.length;

/** 256 random bits after the prefix: too many to guess, so an unsalted hash of it gives nothing away. */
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
