import { createHmac } from "node:crypto";
import { decrypt, encrypt } from "../../engine/base/cipher.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { subkey } from "../../engine/base/subkey.js";
import type { Sealed } from "../../engine/model/vault.js";

/** 32 bytes, or the same in base64. */
export type EncryptionKey = Uint8Array | string;

export interface EncryptionOptions {
  /** The application's key for secret families. It never leaves this process. */
  readonly encryptionKey?: EncryptionKey | undefined;
  /** Keys that it has replaced, which only decrypt. */
  readonly previousEncryptionKeys?: readonly EncryptionKey[] | undefined;
}

const keyBytes = 32;

/** The application's key is never used as it is. Each purpose has its own, derived from it. */
interface DerivedKeys {
  readonly name: string;
  readonly cipher: Buffer;
  readonly mac: Buffer;
}

/** Encrypts one tenant's secret records. Each is bound to its place, so one copied to another does not open. */
export class Encryption {
  // Private in the language's own way, so that logging a store cannot print its keys.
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
      // The parser's own message would quote the secret.
      const problem = `a record in ${family} is damaged, or was copied from another key, family or tenant`;
      throw new LatchlogError("undecryptable", problem);
    }
  }

  /** Hides a value that is too short for a plain hash: its HMAC under each key, the current one first. */
  macs(text: string): string[] {
    const input = this.#associatedData(text);
    return Array.from(this.#keys.values(), ({ mac }) =>
      createHmac("sha256", mac).update(input).digest("hex"),
    );
  }

  /** A row's key holds no line break. */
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
