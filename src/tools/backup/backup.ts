import { feeds, webhooks } from "../../actors/shared/groups.js";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { ArchiveWriter } from "../../engine/disk/archive.js";
import { writeAtomically } from "../../engine/disk/atomic-file.js";
import { readBlob } from "../../engine/log/blobs.js";
import { type Commit, SignatureVerifier } from "../../engine/log/commit.js";
import { allPartitions, type Deployment, readDeployment } from "../../engine/log/deployment.js";
import { checkedLastCommit } from "../../engine/log/fence.js";
import { PartitionLog } from "../../engine/log/partition-log.js";
import type { JetStream } from "../../engine/nats/jetstream.js";
import { readToEnd } from "../../engine/nats/read-to-end.js";
import { awaitQueues } from "./await-queues.js";
import { backupKind, type Label } from "./frames.js";
import type { BackupSummary, BackupWatch } from "./progress.js";
import { guardAgainstRotation } from "./rotation-guard.js";

const maxRestartsAfterTrim = 5;

export interface BackupOptions extends BackupWatch {
  readonly overwrite?: boolean | undefined;
  /** How long to wait for hosts to apply the commands that are already queued. Default: 5,000. */
  readonly queueWaitMs?: number | undefined;
}

/**
 * Copies a namespace to one file, while hosts keep serving it. It only reads from NATS, and needs no master
 * key.
 */
export function backUp(js: JetStream, path: string, options: BackupOptions = {}): Promise<BackupSummary> {
  return writeAtomically(path, options, async (file) => {
    const archive = await ArchiveWriter.begin(file, backupKind);
    const summary = await copyNamespace(js, archive, options);
    await archive.end();
    return summary;
  });
}

async function copyNamespace(
  js: JetStream,
  archive: ArchiveWriter<Label>,
  { onProgress, signal, queueWaitMs = 5000 }: BackupOptions,
): Promise<Omit<BackupSummary, "bytes">> {
  const { namespace } = js.names;
  const deployment = await js.retry(() => readDeployment(js));
  const assertNotRotated = await guardAgainstRotation(js, deployment);
  const takenAt = await js.retry(() => js.time());
  const logs = allPartitions(deployment).map((partition) => new PartitionLog(js, deployment, partition));
  const unapplied = await awaitQueues(js, logs, queueWaitMs, signal);
  await archive.add({
    kind: "manifest",
    format: deployment.format,
    namespace,
    takenAt,
    deployment,
    unapplied,
  });

  const heads = await headsOf(logs);
  let total = heads.reduce((sum, head) => sum + commitCountOf(head), 0);
  let commits = 0;
  for (const [index, log] of logs.entries()) {
    const rollBack = archive.checkpoint();
    for (let head = heads[index], trims = 0; ; trims++) {
      try {
        await copyPartition(archive, log, head, (copied) => {
          onProgress?.({ step: "copying", done: commits + copied, total });
          signal?.throwIfAborted();
        });
        commits += commitCountOf(head);
        break;
      } catch (error) {
        if (!(hasCode(error, "log_gap") || hasCode(error, "image_damaged"))) throw error;
        // If the compaction snapshot has changed, retention trimmed the missing data, so copy the partition
        // again. Otherwise the log is damaged.
        const newer = await lastCommit(log);
        if (newer?.marks.base?.state.id === head?.marks.base?.state.id || trims === maxRestartsAfterTrim)
          throw error;
        total += commitCountOf(newer) - commitCountOf(head);
        head = newer;
        await rollBack();
      }
    }
  }

  // Copy the keyring after the commits, so that it includes every key that they refer to.
  const keys = await copyKeyring(js, archive, deployment);
  if ((await js.retry(() => readDeployment(js))).log !== deployment.log) {
    throw new LatchlogError("log_replaced", "the log was restored during the backup; take it again");
  }
  await assertNotRotated();
  return { namespace, log: deployment.log, takenAt, partitions: logs.length, commits, keys, unapplied };
}

/**
 * Reads each partition's last commit. The reads are concurrent, so that the backup is close to one point in
 * time. Groups that receive outbox deliveries are read after the groups that send them. Otherwise the backup
 * could record a delivery as done while the receiver lacks it.
 */
async function headsOf(logs: readonly PartitionLog[]): Promise<(Commit | undefined)[]> {
  const receivers = [feeds.name, webhooks.name];
  const heads = new Map<PartitionLog, Commit | undefined>();
  for (let phase = -1; phase < receivers.length; phase++) {
    const inPhase = logs.filter(({ partition }) => receivers.indexOf(partition.group) === phase);
    await Promise.all(inPhase.map(async (log) => heads.set(log, await lastCommit(log))));
  }
  return logs.map((log) => heads.get(log));
}

function commitCountOf(head: Commit | undefined): number {
  return (head?.counter ?? 0) - (head?.marks.base?.at.counter ?? 0);
}

function lastCommit(log: PartitionLog): Promise<Commit | undefined> {
  return log.js.retry(() => checkedLastCommit(log));
}

async function copyPartition(
  archive: ArchiveWriter<Label>,
  log: PartitionLog,
  head: Commit | undefined,
  report: (copied: number) => void,
): Promise<void> {
  await archive.add({ kind: "partition", name: log.partition.name, signature: head?.signature }, head?.data);
  report(0);
  if (head === undefined) return;
  const { base } = head.marks;
  for await (const chunk of base ? readBlob(log, "base", base.state) : []) {
    await archive.add({ kind: "base" }, chunk);
    report(0);
  }
  const signatures = new SignatureVerifier(log.deployment);
  const reader = log.read(base?.at);
  try {
    let copied = 0;
    for await (const batch of reader.upTo(head.counter)) {
      for (const commit of batch.filter(({ counter }) => counter <= head.counter)) {
        // Verify every signature, because the reader verifies only one per batch. A restore verifies them
        // all, and a bad one must be found now instead of then.
        if (!signatures.verify(commit)) {
          const where = log.positionOf(commit.counter);
          throw new LatchlogError("log_damaged", `no key of this deployment signed ${where}`);
        }
        if (commit.counter === head.counter && commit.hash !== head.hash) {
          throw new LatchlogError("log_fork", `there are two commits at ${log.positionOf(head.counter)}`);
        }
        await archive.add({ kind: "commit", signature: commit.signature }, commit.data);
        copied++;
      }
      report(copied);
    }
  } finally {
    reader.close();
  }
}

async function copyKeyring(
  js: JetStream,
  archive: ArchiveWriter<Label>,
  deployment: Deployment,
): Promise<number> {
  const place = js.names.register("key", "*");
  const missing = new Set([deployment.signingKey, deployment.digestKey]);
  let keys = 0;
  for await (const { subject, data } of readToEnd(js, place, () => js.retry(() => js.last(place)))) {
    const id = subject.slice(place.subject.length - 1);
    await archive.add({ kind: "key", id }, data);
    missing.delete(id);
    keys++;
  }
  if (missing.size === 0) return keys;
  throw new LatchlogError("key_missing", `the keyring has no key ${[...missing].join(" or ")}`);
}
