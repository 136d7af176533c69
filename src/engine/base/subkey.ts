import { hkdfSync } from "node:crypto";

/**
 * Derives a key for a single purpose, using HKDF-SHA-256 with no salt. Never change the text of an existing
 * `purpose`, because stored data depends on the derived key.
 */
export function subkey(key: Uint8Array, purpose: string, bytes = 32): Buffer {
  return Buffer.from(hkdfSync("sha256", key, "", `latchlog ${purpose}`, bytes));
}
