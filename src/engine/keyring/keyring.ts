import { createPrivateKey } from "node:crypto";
import { hasCode, LatchlogError } from "../base/errors.js";
import { subkey } from "../base/subkey.js";
import type { CommitSigningKey } from "../log/commit.js";
import type { Deployment } from "../log/deployment.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import type { JetStream } from "../nats/jetstream.js";
import { eraseKeyAt, firstKeyFrom, keyLocation, storedKey } from "./key-stream.js";
import { fingerprintOf, type Unwrapped, unwrap, wrap } from "./wrapping.js";

export const masterKeyBytes = 32;

/** The secrets that a host needs. All except `signing` are derived from the deployment's digest key. */
export interface HostKeys {
  readonly signing: CommitSigningKey;
  /** The key for request digests. Without a key, a short code in a request could be guessed from its digest. */
  readonly digest: string;
  /** The key for hashing command IDs, so that nobody can choose IDs that collide in the deduplication table. */
  readonly commandIds: string;
  /** The key for the IDs of commands that reactions send. Those IDs are also digests of the commands' content. */
  readonly followUps: string;
  /** The key for `Vault.mac`. */
  readonly mac: Buffer;
}

/**
 * Stores secret keys, each wrapped (encrypted) with the master key. They are kept outside the log, so that a key
 * can be destroyed.
 *
 * During a rotation there are two master keys. The current one is whichever wraps the deployment's digest key.
 * Nothing else records the state of a rotation, so a backup of the keyring captures it.
 */
export class Keyring {
  private readonly masterKeys: readonly Uint8Array[];
  /** It is undefined until `hostKeys` has run, so also while the deployment is being created. */
  private digestKeyId: string | undefined;

  constructor(
    private readonly js: JetStream,
    private readonly masterKey: Uint8Array,
    previous?: Uint8Array,
  ) {
    this.masterKeys = previous ? [masterKey, previous] : [masterKey];
    if (this.masterKeys.some(({ length }) => length !== masterKeyBytes)) {
      throw new LatchlogError("invalid_option", `the master key must be ${masterKeyBytes} bytes`);
    }
  }

  get fingerprints(): string[] {
    return this.masterKeys.map(fingerprintOf);
  }

  /** Stores a key under the current master key, and resolves to its ID. */
  async add(key: Uint8Array): Promise<string> {
    for (let masterKey = await this.currentMasterKey(); ; ) {
      const id = this.js.runtime.randomBytes(8).toString("hex");
      await appendIfLastSeq(this.js, {
        location: keyLocation(this.js, id),
        afterSeq: 0,
        data: wrap(id, key, masterKey),
      });
      // Check that the master key is still current. A rotation that starts after this check will find the new key.
      // One that started earlier may have missed it, so destroy the key and store it again.
      const current = await this.currentMasterKey().catch(async (error: unknown) => {
        if (hasCode(error, "wrong_master_key")) await this.destroy(id);
        throw error;
      });
      if (current === masterKey) return id;
      await this.destroy(id);
      masterKey = current;
    }
  }

  async get(id: string): Promise<Buffer> {
    return (await this.open(id)).key;
  }

  /**
   * Erases every copy of a key, oldest first. It repeats until none is left, because a rotation may have left two
   * copies, and a running rotation can add another while any copy remains.
   */
  async destroy(id: string): Promise<void> {
    for (let copy = await firstKeyFrom(this.js, id, 1); copy; copy = await firstKeyFrom(this.js, id, 1)) {
      await eraseKeyAt(this.js, copy.seq);
    }
  }

  /**
   * Unwraps the deployment's digest and signing keys. A rotation rewraps the digest key first and the signing key
   * last, so a host that can unwrap both can unwrap every key.
   */
  async hostKeys({ signingKey, digestKey }: Deployment): Promise<HostKeys> {
    const stored = await Promise.all([signingKey, digestKey].map((id) => storedKey(this.js, id)));
    const [signing, digest] = stored.map(({ id, data }) => unwrap(id, data, this.masterKeys)?.key);
    if (!signing && !digest) throw wrongMasterKey();
    if (!signing || !digest) {
      const problem =
        "a rotation of the master key is unfinished, and needs both the new and the previous key";
      throw new LatchlogError("wrong_master_key", `${problem}; \`latchlog master-key rotate\` finishes it`);
    }
    this.digestKeyId = digestKey;
    return {
      signing: { id: signingKey, key: createPrivateKey({ key: signing, format: "der", type: "pkcs8" }) },
      digest: subkey(digest, "request digest").toString("base64"),
      commandIds: subkey(digest, "command id").toString("base64"),
      followUps: subkey(digest, "follow-up id").toString("base64"),
      mac: subkey(digest, "mac"),
    };
  }

  /** Unwraps a key, and also returns the master key that it was wrapped with. */
  async open(id: string): Promise<Unwrapped> {
    const opened = unwrap(id, (await storedKey(this.js, id)).data, this.masterKeys);
    if (opened === undefined) throw wrongMasterKey();
    return opened;
  }

  private async currentMasterKey(): Promise<Uint8Array> {
    return this.digestKeyId === undefined ? this.masterKey : (await this.open(this.digestKeyId)).masterKey;
  }
}

export function unwrapKey(id: string, stored: Buffer, masterKey: Uint8Array, previous?: Uint8Array): Buffer {
  const opened = unwrap(id, stored, previous ? [masterKey, previous] : [masterKey]);
  if (opened === undefined) throw wrongMasterKey();
  return opened.key;
}

function wrongMasterKey(): LatchlogError {
  const remedy = "use the one that it was first started with, or last rotated to";
  return new LatchlogError(
    "wrong_master_key",
    `the master key does not open this deployment's keyring; ${remedy}`,
  );
}
