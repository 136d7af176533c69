import { createHash, createPrivateKey, createPublicKey } from "node:crypto";
import { open } from "node:fs/promises";
import { hasCode, LatchlogError, messageOf } from "../../engine/base/errors.js";
import { ArchiveReader, asMessage, damaged } from "../../engine/disk/archive.js";
import { fileFailure } from "../../engine/disk/atomic-file.js";
import { unwrapKey } from "../../engine/keyring/keyring.js";
import { wrap } from "../../engine/keyring/wrapping.js";
import { Chain } from "../../engine/log/chain.js";
import { type Commit, origin, signatureHeader } from "../../engine/log/commit.js";
import { allPartitions, type Deployment } from "../../engine/log/deployment.js";
import type { StreamSubject, SubjectNames } from "../../engine/nats/subject-names.js";
import type { Partition } from "../../engine/routing/layout.js";
import { backupKind, type Frame, type Label, type Manifest } from "./frames.js";
import type { BackupProgress, BackupSummary, BackupWatch } from "./progress.js";

/** A message from a backup file. It has passed the checks that do not depend on the rest of the file. */
export interface BackupMessage {
  readonly kind: "base" | "commit" | "key";
  locationIn(names: SubjectNames): StreamSubject;
  readonly data: Buffer;
  readonly headers?: Readonly<Record<string, string>>;
}

export interface BackupContents {
  readonly summary: BackupSummary;
  readonly deployment: Deployment;
}

export interface CheckOptions extends BackupWatch {
  /** The backup's master key, if it has since been replaced. The keyring is then rewrapped with the new key. */
  readonly previousMasterKey?: Uint8Array | undefined;
}

interface ReadOptions extends CheckOptions {
  readonly masterKey: Uint8Array;
  readonly step: BackupProgress["step"];
  readonly onMessage?: (message: BackupMessage) => Promise<void>;
}

const corruptionCodes = ["damaged", "log_damaged", "log_gap", "log_fork", "log_replaced"];

/**
 * Reads a whole backup. Checks the file's digest, the master key, and every hash chain, signature and
 * compaction snapshot.
 */
export async function readBackup(path: string, options: ReadOptions): Promise<BackupContents> {
  const file = await open(path, "r").catch((error: unknown) => {
    throw fileFailure(error, `read ${path}`);
  });
  let archive: ArchiveReader<Label> | undefined;
  try {
    archive = new ArchiveReader(backupKind, path, file, (await file.stat()).size);
    return await checkFrames(archive, options);
  } catch (cause) {
    if (!corruptionCodes.some((code) => hasCode(cause, code))) throw fileFailure(cause, `read ${path}`);
    const problem = `${path} is damaged near byte ${archive?.bytes}: ${messageOf(cause)}`;
    throw new LatchlogError("backup_damaged", `${problem}; use another copy`, { cause });
  } finally {
    await file.close();
  }
}

async function checkFrames(archive: ArchiveReader<Label>, options: ReadOptions): Promise<BackupContents> {
  const { masterKey, previousMasterKey, step, onMessage, onProgress, signal } = options;
  const frames = archive.frames();
  const manifest = await manifestOf(frames);
  const { deployment, namespace, takenAt, unapplied } = manifest;
  const partitions = allPartitions(deployment);
  const remaining = [...partitions];
  const keyring = new KeyringCheck(deployment, masterKey, previousMasterKey);
  const counts = { base: 0, commit: 0, key: 0 };
  let partitionCheck: PartitionCheck | undefined;

  for await (const frame of frames) {
    signal?.throwIfAborted();
    if (frame.kind === "partition") {
      partitionCheck?.assertComplete();
      const partition = remaining.shift();
      if (partition?.name !== frame.name) throw damaged("a partition is out of place");
      partitionCheck = new PartitionCheck(deployment, partition, frame);
    } else {
      const message = frame.kind === "key" ? keyring.check(frame) : partitionCheck?.check(frame);
      if (message === undefined) throw damaged("a frame is out of place");
      counts[message.kind]++;
      await onMessage?.(message);
    }
    onProgress?.({ step, done: archive.bytes, total: archive.totalBytes });
  }
  partitionCheck?.assertComplete();
  if (remaining.length > 0) throw damaged(`${remaining[0]?.name} is missing`);
  keyring.assertComplete();
  const bytes = archive.totalBytes;
  onProgress?.({ step, done: bytes, total: bytes });
  const totals = { partitions: partitions.length, commits: counts.commit, keys: counts.key, bytes };
  return { deployment, summary: { namespace, log: deployment.log, takenAt, ...totals, unapplied } };
}

async function manifestOf(frames: AsyncGenerator<Frame>): Promise<Manifest> {
  const first = await frames.next();
  if (first.done || first.value.kind !== "manifest") throw damaged("it has no manifest");
  return first.value;
}

/**
 * Checks that one partition's frames form a hash chain from its compaction snapshot to its last commit. The
 * partition's first frame holds a copy of that last commit.
 */
class PartitionCheck {
  private readonly last: Commit | undefined;
  private readonly chain: Chain;
  private readonly baseDigest = createHash("sha256");

  constructor(
    deployment: Deployment,
    private readonly partition: Partition,
    { signature, data }: Frame & { kind: "partition" },
  ) {
    const { name } = partition;
    if (signature !== undefined) {
      this.last = new Chain(deployment, name, origin).verifyOne({
        ...asMessage(signature, data),
        subject: name,
      });
    }
    this.chain = new Chain(deployment, name, this.last?.marks.base?.at ?? origin);
  }

  check(frame: Frame): BackupMessage | undefined {
    const { partition, chain } = this;
    const { data } = frame;
    const base = this.last?.marks.base?.state;
    if (frame.kind === "base" && base !== undefined) {
      this.baseDigest.update(data);
      return { kind: "base", data, locationIn: (names) => names.snapshots("base", partition, base.id) };
    }
    if (frame.kind !== "commit") return undefined;
    if (chain.extend([asMessage(frame.signature, data)]).length === 0) throw chain.error;
    const signed = { [signatureHeader]: frame.signature };
    return { kind: "commit", data, headers: signed, locationIn: (names) => names.log(partition) };
  }

  assertComplete(): void {
    const { name } = this.partition;
    const base = this.last?.marks.base?.state;
    if (base && base.sha256 !== this.baseDigest.digest("hex")) {
      throw damaged(`the base of ${name} does not match the digest in its log`);
    }
    if (this.chain.head.hash !== (this.last ?? origin).hash) {
      throw damaged(`the commits of ${name} do not end at its last one`);
    }
  }
}

/**
 * Checks that the keyring holds the private key for every public key in the deployment record, wrapped with
 * the master key. The file's digest is not enough: anyone could recompute it after adding their own public
 * key and commits signed with it.
 */
class KeyringCheck {
  private readonly missing: Set<string>;
  private unwrapError: unknown;

  constructor(
    private readonly deployment: Deployment,
    private readonly masterKey: Uint8Array,
    private readonly previousMasterKey: Uint8Array | undefined,
  ) {
    const { publicKeys, signingKey, digestKey } = deployment;
    this.missing = new Set([...Object.keys(publicKeys), signingKey, digestKey]);
  }

  check({ id, data }: Frame & { kind: "key" }): BackupMessage {
    const { publicKeys } = this.deployment;
    let wrapped = data;
    try {
      const key = unwrapKey(id, data, this.masterKey, this.previousMasterKey);
      if (this.previousMasterKey) wrapped = wrap(id, key, this.masterKey);
      if (!Object.hasOwn(publicKeys, id) || publicKeyOf(key) === publicKeys[id]) this.missing.delete(id);
    } catch (error) {
      // Throw this only after the file's digest has been checked, so that a damaged file is not reported as a
      // wrong master key.
      this.unwrapError ??= error;
    }
    return { kind: "key", data: wrapped, locationIn: (names) => names.register("key", id) };
  }

  assertComplete(): void {
    if (this.unwrapError !== undefined) throw this.unwrapError;
    if (this.missing.size > 0) throw damaged("its record names a key that its keyring does not hold");
  }
}

/** Returns undefined if `key` is not a private signing key. */
function publicKeyOf(key: Buffer): string | undefined {
  try {
    return createPublicKey(createPrivateKey({ key, format: "der", type: "pkcs8" })).export({ format: "jwk" })
      .x;
  } catch {
    return undefined;
  }
}
