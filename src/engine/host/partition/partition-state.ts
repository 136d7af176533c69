import { messageOf } from "../../base/errors.js";
import { readBlob } from "../../log/blobs.js";
import { type Commit, type CommitCheckpoints, type Head, isAhead, origin } from "../../log/commit.js";
import { checkedLastCommit } from "../../log/fence.js";
import type { LogReader, PartitionLog } from "../../log/partition-log.js";
import { loadStore, replay } from "../../log/replay.js";
import {
  compactionSnapshotOf,
  isLostSnapshot,
  type StoredSnapshot,
  usableSnapshot,
} from "../../log/snapshot.js";
import { Store } from "../../state/store.js";
import type { HostContext } from "../context.js";
import { DedupTable, deduplicatedUntil, fingerprintOf } from "./dedup-table.js";

/**
 * A partition's state in memory: the actors' rows and the deduplication table. A host loads it before it takes the
 * partition over.
 */
export class PartitionState {
  checkpoints: CommitCheckpoints = {};
  /**
   * How much the log has grown since the snapshot, and that snapshot's size. They decide when the next snapshot is
   * due.
   */
  bytesSinceSnapshot = 0;
  readonly snapshotBytes: number;
  /** The counter of the last commit that had entries. If none has been read, it is the snapshot's counter. */
  lastEntryCounter: number;
  /** The time of that commit. */
  lastEntryTime: number;
  private readonly reader: LogReader;

  private constructor(
    private readonly context: HostContext,
    readonly log: PartitionLog,
    readonly store: Store,
    readonly dedupTable: DedupTable,
    start: StoredSnapshot | undefined,
  ) {
    this.reader = log.read(start?.ref.at ?? origin);
    this.snapshotBytes = start?.kind === "snap" ? start.ref.state.bytes + (start.ref.ids?.bytes ?? 0) : 0;
    this.lastEntryCounter = this.head.counter;
    this.lastEntryTime = this.head.time;
  }

  /**
   * Starts from the snapshot if that is usable. Otherwise it starts from the base of a trimmed log, or from the
   * first commit.
   */
  static async load(context: HostContext, log: PartitionLog): Promise<PartitionState> {
    const last = await checkedLastCommit(log);
    const snapshot = last && usableSnapshot(log, last.marks, context.registry.actors.values());
    try {
      // A snapshot that was taken while the clock was ahead lacks the rows that expired too early.
      if (snapshot && !isAhead(snapshot.ref.at.time, context.clock.now()))
        return await PartitionState.from(context, log, snapshot);
    } catch (error) {
      if (!isLostSnapshot(error)) throw error;
      context.logger.warn(
        { partition: log.partition.name, cause: messageOf(error) },
        "replaying without the snapshot",
      );
    }
    return PartitionState.from(context, log, compactionSnapshotOf(last?.marks));
  }

  private static async from(
    context: HostContext,
    log: PartitionLog,
    start: StoredSnapshot | undefined,
  ): Promise<PartitionState> {
    const store = start ? await loadStore(log, context.registry, start) : new Store();
    const dedupTable = new DedupTable(context.runtime);
    if (start?.ref.ids) await dedupTable.decode(readBlob(log, start.kind, start.ref.ids), start.ref.at.time);
    return new PartitionState(context, log, store, dedupTable, start);
  }

  get head(): Head {
    return this.reader.head;
  }

  /** Replays the commits that have been stored since the last call. */
  async catchUp(signal: AbortSignal): Promise<void> {
    const last = await this.log.last();
    const now = this.context.clock.now();
    let before = this.head;
    for await (const commits of this.reader.upTo(last?.counter ?? 0)) {
      signal.throwIfAborted();
      for (const commit of commits) {
        replay(this.store, this.context.registry, this.log, commit, before, now);
        this.track(commit, Math.min(last?.time ?? 0, now));
        before = commit;
      }
    }
  }

  close(): void {
    this.reader.close();
  }

  /** Keeps the commit's checkpoints, and adds its unexpired command IDs to the deduplication table. */
  private track(commit: Commit, now: number): void {
    this.checkpoints = commit.marks;
    this.bytesSinceSnapshot += commit.data.length;
    if (commit.entries.length > 0)
      [this.lastEntryCounter, this.lastEntryTime] = [commit.counter, commit.time];
    // IDs from before a restore are forgotten, because the stream sequences of their commits have changed.
    if (commit.log !== this.log.deployment.log) return;
    for (const entry of commit.entries) {
      const until = deduplicatedUntil(entry, commit.time);
      if (until <= now) continue;
      this.dedupTable.add(
        fingerprintOf(this.context.keys.commandIds, entry.caller, entry.id),
        until,
        commit.seq,
        now,
      );
    }
  }
}
