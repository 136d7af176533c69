import { z } from "zod";
import { decrypt, encrypt } from "../base/cipher.js";
import { subkey } from "../base/subkey.js";
import { format, parseStored } from "../log/format.js";

const wrappedKey = z.object({ format: z.literal(format), wrapped: z.base64() });

const wrappingKeyOf = (masterKey: Uint8Array): Buffer => subkey(masterKey, "keyring");

/** Encrypts a key with the master key, for storage. The result can be unwrapped only under the same ID. */
export function wrap(id: string, key: Uint8Array, masterKey: Uint8Array): Buffer {
  return Buffer.from(JSON.stringify({ format, wrapped: encrypt(wrappingKeyOf(masterKey), key, id) }));
}

export interface Unwrapped {
  readonly key: Buffer;
  /** The master key that unwrapped `key`. */
  readonly masterKey: Uint8Array;
}

/** Tries each master key in turn. Returns undefined if none of them decrypts the stored key. */
export function unwrap(id: string, stored: Buffer, masterKeys: readonly Uint8Array[]): Unwrapped | undefined {
  const { wrapped } = parseStored(wrappedKey, stored, `key ${id}`);
  for (const masterKey of masterKeys) {
    const key = decrypt(wrappingKeyOf(masterKey), wrapped, id);
    if (key !== undefined) return { key, masterKey };
  }
  return undefined;
}

/** Returns a short identifier of a master key, which reveals nothing about the key. */
export function fingerprintOf(masterKey: Uint8Array): string {
  return subkey(masterKey, "master key name", 8).toString("hex");
}
