import { hkdfSync } from "node:crypto";

/** A key for one purpose alone, by HKDF-SHA-256 with no salt. Stored data depends on each purpose's words. */
export function subkey(key: Uint8Array, purpose: string, bytes = 32): Buffer {
  return Buffer.from(hkdfSync("sha256", key, "", `latchlog ${purpose}`, bytes));
}
