import { createPrivateKey } from "node:crypto";
import { hasCode, LatchlogError } from "../base/errors.js";
import { subkey } from "../base/subkey.js";
import type { CommitSigningKey } from "../log/commit.js";
import type { Deployment } from "../log/deployment.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import type { JetStream } from "../nats/jetstream.js";
import { eraseKeyAt, firstKeyFrom, placeOfKey, storedKey } from "./key-stream.js";
import { fingerprintOf, type Unwrapped, unwrap, wrap } from "./wrapping.js";

export const masterKeyBytes = 32;

/** What a host needs in order to write. */
export interface HostKeys {
  readonly signing: CommitSigningKey;
  /** The rest derive from the deployment's digest key. A request's digest would otherwise give away a short code. */
  readonly digest: string;
  /** So that nobody can choose command IDs that collide where they are remembered. */
  readonly commandIds: string;
  /** Keys the IDs of the commands that reactions send, which are digests of them too. */
  readonly followUps: string;
  readonly mac: Buffer;
}

/**
 * Secret keys, kept outside the log so that one can be destroyed, and wrapped by the master key.
 *
 * During a rotation it has two master keys. The current one is whichever wraps the deployment's digest
 * key, so the keyring itself is the only record of that, and a backup needs no other.
 */
export class Keyring {
  private readonly masterKeys: readonly Uint8Array[];
  /** Not known while the deployment is being founded. */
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
        place: placeOfKey(this.js, id),
        afterSeq: 0,
        data: wrap(id, key, masterKey),
      });
      // A rotation that begins after this look will find the key. One that began before may have passed it by.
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

  /** Oldest first, since a rotation may have left two copies, and may add one until none is left. */
  async destroy(id: string): Promise<void> {
    for (let copy = await firstKeyFrom(this.js, id, 1); copy; copy = await firstKeyFrom(this.js, id, 1)) {
      await eraseKeyAt(this.js, copy.seq);
    }
  }

  /** A rotation rewraps the digest key first and the signing key last, so whoever opens both can open all. */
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

  /** Also says which master key it is under. */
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
