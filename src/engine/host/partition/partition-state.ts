import type { Condition } from "../../base/condition.js";
import { hasCode, LatchlogError, messageOf } from "../../base/errors.js";
import { readBlob } from "../../log/blobs.js";
import {
  type Commit,
  type CommitCheckpoints,
  clockResetAt,
  type Head,
  isAhead,
  origin,
} from "../../log/commit.js";
import { checkedLastCommit } from "../../log/fence.js";
import type { LogReader, PartitionLog } from "../../log/partition-log.js";
import { loadStore, replay } from "../../log/replay.js";
import {
  compactionSnapshotOf,
  isLostSnapshot,
  type StoredSnapshot,
  sizeOf,
  usableSnapshot,
} from "../../log/snapshot.js";
import { Store } from "../../state/store.js";
import type { HostContext } from "../context.js";
import { DedupTable, deduplicatedUntil, fingerprintOf } from "./dedup-table.js";

/** A standby waits this long between reads, so that one signature check covers many small commits. */
const followEveryMs = 20;

/**
 * A partition's state in memory: the actors' rows and the deduplication table. A host loads it before it takes the
 * partition over, and a standby keeps it up to date.
 */
export class PartitionState {
  checkpoints: CommitCheckpoints = {};
  /**
   * How much the log has grown since the snapshot, and that snapshot's size. They decide when the next snapshot is
   * due.
   */
  bytesSinceSnapshot = 0;
  snapshotBytes: number;
  /** The counter of the last commit that had entries. If none has been read, it is the snapshot's counter. */
  lastEntryCounter: number;
  /** The time of that commit. */
  lastEntryTime: number;
  private reader: LogReader;
  /** Set once a standby has followed the log: the latest time by which expired rows and IDs may have been freed. */
  private freedUpTo: number | undefined;

  private constructor(
    private readonly context: HostContext,
    readonly log: PartitionLog,
    readonly store: Store,
    readonly dedupTable: DedupTable,
    start: StoredSnapshot | undefined,
  ) {
    this.reader = log.read(start?.ref.at ?? origin);
    this.snapshotBytes = start?.kind === "snap" ? sizeOf(start.ref) : 0;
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
    this.assertNothingFreedEarly();
    let before = this.head;
    for await (const commits of this.reader.upTo(last?.counter ?? 0)) {
      signal.throwIfAborted();
      this.apply(commits, before, last?.time ?? 0);
      before = this.head;
    }
  }

  /** How many commits the log was last known to hold that have not been read yet. */
  get unread(): number {
    return this.reader.source.pending;
  }

  /** Applies commits as they are stored, for as long as `isWanted` holds. It is checked whenever `changed` is notified. */
  async followWhile(isWanted: () => boolean, changed: Condition): Promise<void> {
    const { reader, context } = this;
    let isFollowing = true;
    const stop = (): void => {
      isFollowing = false;
      reader.close();
    };
    // Closing the reader ends a read that is waiting for a commit.
    void changed.until(() => !isFollowing || !isWanted()).then(stop);
    try {
      while (isFollowing) {
        const before = this.head;
        this.freedUpTo = Math.max(this.freedUpTo ?? 0, Math.min(before.time, context.clock.now()));
        this.dedupTable.forget(this.freedUpTo);
        this.apply(await reader.next(), before, this.freedUpTo);
        this.assertNothingFreedEarly();
        if (this.unread === 0) await context.runtime.sleep(followEveryMs);
      }
    } catch (error) {
      if (isFollowing || !hasCode(error, "closed")) throw error;
    } finally {
      stop();
    }
    this.reader = this.log.read(this.head);
  }

  close(): void {
    this.reader.close();
  }

  /** Command IDs that had expired by `idsExpiredBy` are left out. */
  private apply(commits: readonly Commit[], before: Head, idsExpiredBy: number): void {
    const now = this.context.clock.now();
    for (const [index, commit] of commits.entries()) {
      if (this.freedUpTo !== undefined) {
        if (clockResetAt(commit)) throw freedEarlyError();
        this.freedUpTo = Math.max(this.freedUpTo, Math.min(commit.time, now));
      }
      replay(this.store, this.context.registry, this.log, commit, commits[index - 1] ?? before, now);
      this.track(commit, Math.min(idsExpiredBy, now));
    }
  }

  private assertNothingFreedEarly(): void {
    if (isAhead(this.freedUpTo ?? 0, this.context.clock.now())) throw freedEarlyError();
  }

  /** Keeps the commit's checkpoints, and adds its unexpired command IDs to the deduplication table. */
  private track(commit: Commit, now: number): void {
    const { snapshot } = commit.marks;
    // The owner has taken a snapshot since this standby loaded the state.
    if (this.freedUpTo !== undefined && snapshot && snapshot.state.id !== this.checkpoints.snapshot?.state.id)
      [this.bytesSinceSnapshot, this.snapshotBytes] = [0, sizeOf(snapshot)];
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

/** A standby that followed the log while the clock was ahead has freed rows that are live again. It must load afresh. */
function freedEarlyError(): LatchlogError {
  return new LatchlogError("clock_skew", "the clock was set back, so the standby loads the partition again");
}
