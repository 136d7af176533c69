import { z } from "zod";
import { decrypt, encrypt } from "../base/cipher.js";
import { subkey } from "../base/subkey.js";
import { format, parseStored } from "../log/format.js";

const wrappedKey = z.object({ format: z.literal(format), wrapped: z.base64() });

const wrappingKeyOf = (masterKey: Uint8Array): Buffer => subkey(masterKey, "keyring");

/** A key as the keyring stores it: encrypted under the master key, and bound to its ID. */
export function wrap(id: string, key: Uint8Array, masterKey: Uint8Array): Buffer {
  return Buffer.from(JSON.stringify({ format, wrapped: encrypt(wrappingKeyOf(masterKey), key, id) }));
}

export interface Unwrapped {
  readonly key: Buffer;
  /** The one that opened it. */
  readonly masterKey: Uint8Array;
}

export function unwrap(id: string, stored: Buffer, masterKeys: readonly Uint8Array[]): Unwrapped | undefined {
  const { wrapped } = parseStored(wrappedKey, stored, `key ${id}`);
  for (const masterKey of masterKeys) {
    const key = decrypt(wrappingKeyOf(masterKey), wrapped, id);
    if (key !== undefined) return { key, masterKey };
  }
  return undefined;
}

/** Names a master key without giving it away. */
export function fingerprintOf(masterKey: Uint8Array): string {
  return subkey(masterKey, "master key name", 8).toString("hex");
}
