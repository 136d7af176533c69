import { messageOf } from "../../base/errors.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { blobLocation, readBlob, writeBlob } from "../../log/blobs.js";
import type { CommitCheckpoints, Head, SnapshotRef } from "../../log/commit.js";
import { readDeployment } from "../../log/deployment.js";
import type { LogWriter } from "../../log/log-writer.js";
import { encodeTables, isCurrent, isLostSnapshot, sizeOf } from "../../log/snapshot.js";
import type { Group } from "../../model/group.js";
import type { SnapshotKind } from "../../nats/subject-names.js";
import { retentionMs } from "../../provision/provision.js";
import type { HostContext } from "../context.js";
import type { PartitionState } from "./partition-state.js";

/** A long gap since the last commit may mean that the clock is ahead. Trimming cannot be undone, so it then waits. */
const longGapMs = 10 * 60_000;
const waitAfterLongGapMs = 20_000;

/**
 * Takes a partition's snapshots and compacts its log, in the background and one task at a time.
 *
 * An ordinary snapshot only makes loading faster. A compaction snapshot, called the base, replaces the commits before
 * it, which are then trimmed. A base is first recorded as `nextBase`, and becomes `base` when it is as old as the
 * group's retention. So the log holds between one and two retention periods, and base plus log is the whole state.
 */
export class Snapshotter {
  private bytesSinceSnapshot: number;
  private snapshotBytes: number;
  private lastEntryCounter: number;
  private retentionMs: number | undefined;
  private trimNotBefore = 0;
  /** This starts as false, because the previous owner may have stopped between recording a base and trimming. */
  private isTrimmed = false;
  private isBusy = false;
  /** On the monotonic clock. */
  private pausedUntil = 0;
  private failures = 0;

  constructor(
    private readonly context: HostContext,
    private readonly group: Group,
    private readonly state: PartitionState,
    private readonly writer: LogWriter,
    private readonly reactionRunners: readonly { readonly cursor: Head }[],
    /** Resolves once a commit has stored these changes to the checkpoints. */
    private readonly checkpoint: (changes: CommitCheckpoints) => Promise<void>,
    private readonly signal: AbortSignal,
  ) {
    if (writer.time - writer.head.time > longGapMs)
      this.pausedUntil = context.runtime.monotonicNow() + waitAfterLongGapMs;
    this.bytesSinceSnapshot = state.bytesSinceSnapshot;
    this.snapshotBytes = state.snapshotBytes;
    this.lastEntryCounter = state.lastEntryCounter;
    this.retentionMs = retentionMs(context.deployment, group);
  }

  onEntriesCommitted(bytes: number): void {
    this.bytesSinceSnapshot += bytes;
    this.lastEntryCounter = this.writer.head.counter;
  }

  /** Call this only between batches, when all of the state in memory has been committed. */
  startDueTask(now: number): void {
    if (this.isBusy || this.context.runtime.monotonicNow() < this.pausedUntil) return;
    const task = this.startTask(now);
    if (task !== undefined) void this.finish(task);
  }

  private async finish(task: Promise<void>): Promise<void> {
    const { runtime, logger } = this.context;
    this.isBusy = true;
    try {
      await task;
      this.failures = 0;
    } catch (error) {
      this.pausedUntil = runtime.monotonicNow() + backoffMs(runtime, retryPolicies.snapshot, this.failures++);
      const fields = { partition: this.state.log.partition.name, cause: messageOf(error) };
      if (!this.signal.aborted) logger.warn(fields, "a snapshot or trim failed, and will be tried again");
    }
    this.isBusy = false;
  }

  private startTask(now: number): Promise<void> | undefined {
    const { base, nextBase } = this.writer.checkpoints;
    if (!this.isTrimmed) return this.trim();
    if (this.retentionMs !== undefined) {
      if (nextBase?.at.log !== this.context.deployment.log) {
        if (this.lastEntryCounter > (base?.at.counter ?? 0)) return this.proposeBase();
      } else if (!isCurrent(nextBase, this.context.registry.actors.values())) {
        // Other versions of the actors wrote that base. After a trim, these versions might be unable to load the state.
        return this.proposeBase();
      } else if (now >= Math.max(nextBase.at.time + this.retentionMs, this.trimNotBefore)) {
        const reactionsArePast = this.reactionRunners.every(
          ({ cursor }) => cursor.counter >= nextBase.at.counter,
        );
        if (reactionsArePast) return this.adoptBase(nextBase, now);
      }
    }
    // Take a snapshot each time the log has grown by the size of the last one. Loading then takes time in proportion
    // to the state's size, and snapshots at most double the bytes that are written.
    const isDue = this.bytesSinceSnapshot >= Math.max(this.context.snapshotAfterBytes, this.snapshotBytes);
    return isDue ? this.takeSnapshot() : undefined;
  }

  private async takeSnapshot(): Promise<void> {
    const { bytesSinceSnapshot } = this;
    const previous = this.writer.checkpoints.snapshot;
    const snapshot = await this.write("snap");
    await this.checkpoint({ snapshot });
    this.bytesSinceSnapshot -= bytesSinceSnapshot;
    this.snapshotBytes = sizeOf(snapshot);
    // The previous snapshot is kept, because another process may be reading it.
    await this.deleteOlderThan("snap", previous);
  }

  private async proposeBase(): Promise<void> {
    await this.checkpoint({ nextBase: await this.write("base") });
  }

  private async adoptBase(base: SnapshotRef, now: number): Promise<void> {
    // An operator may have lengthened the retention through another host.
    this.retentionMs = retentionMs(await readDeployment(this.context.js), this.group);
    if (this.retentionMs === undefined || now < base.at.time + this.retentionMs) return;
    // A duplicate command is answered from the log, so a commit must stay for as long as its IDs are remembered.
    this.trimNotBefore = this.state.dedupTable.neededUntil(base.at.seq);
    if (now < this.trimNotBefore) return;
    try {
      // Reading the base checks its digest, before it becomes the only copy of the earlier state.
      for await (const _ of readBlob(this.state.log, "base", base.state)) this.signal.throwIfAborted();
    } catch (error) {
      if (isLostSnapshot(error)) await this.checkpoint({ nextBase: undefined });
      throw error;
    }
    await this.checkpoint({ base, nextBase: undefined });
    this.isTrimmed = false;
  }

  private async trim(): Promise<void> {
    const { js, deployment } = this.context;
    const { base } = this.writer.checkpoints;
    // The commit that records a base comes after that base, so the last commit is never trimmed.
    if (base?.at.log === deployment.log) await js.purge(this.state.log.location, base.at.seq + 1);
    await this.deleteOlderThan("base", base);
    this.isTrimmed = true;
  }

  private async deleteOlderThan(kind: SnapshotKind, kept: SnapshotRef | undefined): Promise<void> {
    if (kept?.at.log !== this.context.deployment.log) return;
    await this.context.js.purge(blobLocation(this.state.log, kind, "*"), kept.state.firstSeq);
  }

  /** The snapshot is dated with the writer's time, because rows that had expired by then may have been freed. */
  private write(kind: SnapshotKind): Promise<SnapshotRef> {
    const { head, time } = this.writer;
    return writeSnapshot(this.context, this.state, kind, { ...head, time }, this.signal);
  }
}

/** Captures the state before its first `await`. Rows are immutable, so the partition can go on deciding commands. */
export async function writeSnapshot(
  { registry }: HostContext,
  { log, store, dedupTable }: PartitionState,
  kind: SnapshotKind,
  at: Head,
  signal: AbortSignal,
): Promise<SnapshotRef> {
  const tables = encodeTables(store.snapshot());
  const ids = kind === "snap" ? dedupTable.encode(at.seq, at.time) : undefined;
  const actors = [...registry.actors.values()].filter(({ group }) => group.name === log.partition.group);
  return {
    at,
    actors: Object.fromEntries(actors.map(({ name, version }) => [name, version])),
    state: await writeBlob(log, kind, tables, signal),
    ids: ids && (await writeBlob(log, kind, ids, signal)),
  };
}
