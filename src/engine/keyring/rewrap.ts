import { hasCode, LatchlogError } from "../base/errors.js";
import { type Deployment, readDeployment } from "../log/deployment.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import { type JetStream, natsFailure } from "../nats/jetstream.js";
import { eraseKeyAt, firstKeyFrom, keyLocation, type StoredKey } from "./key-stream.js";
import { Keyring } from "./keyring.js";
import { unwrap, wrap } from "./wrapping.js";

export interface MasterKeys {
  readonly masterKey: Uint8Array;
  readonly previousMasterKey: Uint8Array;
}

export interface Rewrapped {
  /** How many keys this run moved to the new master key. */
  readonly rewrapped: number;
  /** The IDs of keys that neither master key can unwrap. They are left unchanged. */
  readonly unreadable: readonly string[];
}

export interface ProgressOptions {
  /** Called after each key that is rewrapped. */
  onProgress?(done: number, total: number): void;
  readonly signal?: AbortSignal | undefined;
}

/**
 * Rewraps every key with the new master key. Hosts that have both master keys keep serving meanwhile. Each key's
 * new copy is written before its old copy is erased, so an interrupted run can safely be repeated.
 */
export async function rewrapKeyring(
  js: JetStream,
  keys: MasterKeys,
  watch: ProgressOptions = {},
): Promise<Rewrapped> {
  const { digestKey, signingKey } = await assertRotatable(js, keys);
  const total = await disableAutomaticRemoval(js);
  const unreadable: string[] = [];
  let rewrapped = 0;

  async function rewrapAll(id: string, except?: string): Promise<void> {
    for (let copy = await firstKeyFrom(js, id, 1); copy; copy = await firstKeyFrom(js, id, copy.seq + 1)) {
      watch.signal?.throwIfAborted();
      if (copy.id === except) continue;
      const outcome = await rewrapOne(js, copy, keys);
      if (outcome === "unreadable") unreadable.push(copy.id);
      if (outcome !== "rewrapped") continue;
      rewrapped++;
      watch.onProgress?.(rewrapped, Math.max(rewrapped, total));
    }
  }

  // Rewrap the digest key first. After that, hosts wrap new data keys with the new master key.
  await rewrapAll(digestKey);
  // Check again, in case a concurrent rotation to a different master key rewrapped the digest key first.
  await assertRotatable(js, keys);
  await rewrapAll("*", signingKey);
  // Rewrap the signing key last. After that, a host can start without the previous master key.
  await rewrapAll(signingKey);
  return { rewrapped, unreadable };
}

/** Throws unless these two master keys can start or finish a rotation. It writes nothing. */
export async function assertRotatable(
  js: JetStream,
  { masterKey, previousMasterKey }: MasterKeys,
): Promise<Deployment> {
  if (Buffer.compare(masterKey, previousMasterKey) === 0) {
    throw new LatchlogError("invalid_option", "the new master key is the same as the previous one");
  }
  const keyring = new Keyring(js, masterKey, previousMasterKey);
  return js.retry(async () => {
    const deployment = await readDeployment(js);
    await keyring.hostKeys(deployment);
    const signing = await keyring.open(deployment.signingKey);
    const digest = await keyring.open(deployment.digestKey);
    if (digest.masterKey === masterKey || signing.masterKey === previousMasterKey) return deployment;
    const problem = "a rotation the other way is unfinished; swap the two keys, and finish that first";
    throw new LatchlogError("wrong_master_key", problem);
  });
}

/**
 * Stops NATS from removing a key's old copy when a new one is written. That removal would leave the old bytes on
 * disk, where `eraseKeyAt` could no longer overwrite them. Resolves to the number of keys.
 */
function disableAutomaticRemoval(js: JetStream): Promise<number> {
  const { stream } = keyLocation(js, "*");
  return js.retry(async () => {
    try {
      return (await js.manager.streams.update(stream, { max_msgs_per_subject: -1 })).state.num_subjects ?? 0;
    } catch (cause) {
      throw natsFailure(cause, `set up ${stream}`);
    }
  });
}

async function rewrapOne(
  js: JetStream,
  { id, seq, data }: StoredKey,
  { masterKey, previousMasterKey }: MasterKeys,
): Promise<"rewrapped" | "unreadable" | "unchanged"> {
  const opened = unwrap(id, data, [masterKey, previousMasterKey]);
  if (opened === undefined) return "unreadable";
  if (opened.masterKey === masterKey) return "unchanged";
  try {
    await appendIfLastSeq(js, {
      location: keyLocation(js, id),
      afterSeq: seq,
      data: wrap(id, opened.key, masterKey),
    });
  } catch (error) {
    // On a conflict, only erase the old copy. Either an earlier run already wrote the new copy, or the key has been
    // destroyed and must not be written again.
    if (!hasCode(error, "fenced")) throw error;
  }
  await eraseKeyAt(js, seq);
  return "rewrapped";
}
