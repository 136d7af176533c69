import { createCipheriv, createDecipheriv, createPrivateKey, type KeyObject, randomBytes } from "node:crypto";
import { z } from "zod";
import { LatchlogError } from "../model/errors.js";
import { type Deployment, parseStored } from "./deployment.js";
import { guardedWrite } from "./guarded-write.js";
import type { JetStream } from "./jetstream.js";

export const masterKeyBytes = 32;

const wrappedKey = z.object({ iv: z.base64(), data: z.base64(), tag: z.base64() });

/** What a host needs in order to write. */
export interface HostKeys {
  readonly signing: { readonly id: string; readonly key: KeyObject };
  /** Keys every request's digest, which would otherwise give away a short code. */
  readonly digest: string;
}

/** Secret keys, kept outside the log so that one can be destroyed, and wrapped by the master key. */
export class Keyring {
  constructor(
    private readonly js: JetStream,
    private readonly masterKey: Uint8Array,
  ) {
    if (masterKey.length !== masterKeyBytes) {
      throw new LatchlogError("invalid_option", `the master key must be ${masterKeyBytes} bytes`);
    }
  }

  /** Stores a key, and resolves to its ID. */
  async add(key: Uint8Array): Promise<string> {
    const id = randomBytes(8).toString("hex");
    const iv = randomBytes(12);
    const cipher = createCipheriv("aes-256-gcm", this.masterKey, iv).setAAD(Buffer.from(id));
    const data = Buffer.concat([cipher.update(key), cipher.final()]).toString("base64");
    const wrapped = { iv: iv.toString("base64"), data, tag: cipher.getAuthTag().toString("base64") };
    const place = this.js.names.register("key", id);
    await guardedWrite(this.js, { place, afterSeq: 0, data: Buffer.from(JSON.stringify(wrapped)) });
    return id;
  }

  async get(id: string): Promise<Buffer> {
    const message = await this.js.last(this.js.names.register("key", id));
    if (message === undefined) {
      throw new LatchlogError("key_missing", `the keyring has no key ${id}; restore it from a backup`);
    }
    return unwrapKey(id, message.data, this.masterKey);
  }

  destroy(id: string): Promise<void> {
    return this.js.purge(this.js.names.register("key", id));
  }

  async hostKeys({ signingKey, digestKey }: Deployment): Promise<HostKeys> {
    const [signing, digest] = await Promise.all([this.get(signingKey), this.get(digestKey)]);
    return {
      signing: { id: signingKey, key: createPrivateKey({ key: signing, format: "der", type: "pkcs8" }) },
      digest: digest.toString("base64"),
    };
  }
}

export function unwrapKey(id: string, stored: Buffer, masterKey: Uint8Array): Buffer {
  const { iv, data, tag } = parseStored(wrappedKey, stored, `key ${id}`);
  try {
    const decipher = createDecipheriv("aes-256-gcm", masterKey, Buffer.from(iv, "base64"), {
      authTagLength: 16,
    });
    decipher.setAAD(Buffer.from(id)).setAuthTag(Buffer.from(tag, "base64"));
    return Buffer.concat([decipher.update(data, "base64"), decipher.final()]);
  } catch {
    throw new LatchlogError(
      "wrong_master_key",
      "the master key does not open this deployment's keyring; use the one that it was first started with",
    );
  }
}
