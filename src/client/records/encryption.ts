import { createHmac } from "node:crypto";
import { decrypt, encrypt } from "../../engine/base/cipher.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { subkey } from "../../engine/base/subkey.js";
import type { Sealed } from "../../engine/model/vault.js";

/** A key of 32 bytes, given as bytes or in base64. */
export type EncryptionKey = Uint8Array | string;

export interface EncryptionOptions {
  /** The application's key, which encrypts the records of secret families. It never leaves this process. */
  readonly encryptionKey?: EncryptionKey | undefined;
  /** Earlier values of `encryptionKey`. They are used only to decrypt. */
  readonly previousEncryptionKeys?: readonly EncryptionKey[] | undefined;
}

const keyBytes = 32;

/**
 * The values derived from one application key, one for each purpose. The key itself is never used directly.
 */
interface DerivedKeys {
  readonly name: string;
  readonly cipher: Buffer;
  readonly mac: Buffer;
}

/**
 * Encrypts one tenant's secret records. Each ciphertext is bound to its tenant, family and key, so a copy
 * stored elsewhere does not decrypt.
 */
export class Encryption {
  // These are `#private` fields, so that logging a store cannot print its keys.
  readonly #keys: ReadonlyMap<string, DerivedKeys>;
  readonly #current: DerivedKeys | undefined;
  readonly #tenant: string;

  constructor(tenant: string, { encryptionKey, previousEncryptionKeys = [] }: EncryptionOptions) {
    this.#tenant = tenant;
    this.#current = encryptionKey === undefined ? undefined : derive(encryptionKey, "encryptionKey");
    const previous = previousEncryptionKeys.map((key) => derive(key, "previousEncryptionKeys"));
    this.#keys = new Map(
      (this.#current ? [this.#current, ...previous] : previous).map((key) => [key.name, key]),
    );
  }

  seal(wire: unknown, family: string, rowKey: string): Sealed {
    if (this.#current === undefined) {
      const problem = `${family} is secret; give latch.records() the application's encryptionKey`;
      throw new LatchlogError("encryption_key_missing", problem);
    }
    const { name, cipher } = this.#current;
    return {
      key: name,
      data: encrypt(cipher, Buffer.from(JSON.stringify(wire)), this.#associatedData(rowKey)),
    };
  }

  open(sealed: Sealed, family: string, rowKey: string): unknown {
    const key = this.#keys.get(sealed.key);
    if (key === undefined) {
      const problem = `a record in ${family} is encrypted with the key ${sealed.key}`;
      const remedy = "give it as encryptionKey, or among previousEncryptionKeys";
      throw new LatchlogError("encryption_key_missing", `${problem}; ${remedy}`);
    }
    try {
      return JSON.parse(decrypt(key.cipher, sealed.data, this.#associatedData(rowKey))?.toString() ?? "");
    } catch {
      // Discard the original error, because the JSON parser's message would quote the secret.
      const problem = `a record in ${family} is damaged, or was copied from another key, family or tenant`;
      throw new LatchlogError("undecryptable", problem);
    }
  }

  /**
   * Returns the text's HMAC under each key, current key first. Use it for values so short that a plain hash
   * could be reversed by brute force.
   */
  macs(text: string): string[] {
    const input = this.#associatedData(text);
    return Array.from(this.#keys.values(), ({ mac }) =>
      createHmac("sha256", mac).update(input).digest("hex"),
    );
  }

  /** A row key never contains a line break, so the result is unambiguous. */
  #associatedData(rowKey: string): string {
    return `${rowKey}\n${this.#tenant}`;
  }
}

function bytesOf(key: EncryptionKey, option: string): Buffer {
  if (key instanceof Uint8Array && key.length === keyBytes) return Buffer.from(key);
  if (typeof key === "string" && /^[\w+/-]{43}=?$/.test(key.trim())) return Buffer.from(key.trim(), "base64");
  const remedy = "make one with `openssl rand -base64 32`";
  throw new LatchlogError(
    "invalid_option",
    `${option}: expected ${keyBytes} bytes, or their base64; ${remedy}`,
  );
}

function derive(encryptionKey: EncryptionKey, option: string): DerivedKeys {
  const key = bytesOf(encryptionKey, option);
  return {
    name: subkey(key, "records key name", 8).toString("hex"),
    cipher: subkey(key, "records"),
    mac: subkey(key, "records mac"),
  };
}
