import { messageOf } from "../../base/errors.js";
import { readBlob } from "../../log/blobs.js";
import { type Commit, type CommitCheckpoints, type Head, isAhead, origin } from "../../log/commit.js";
import { lastOfWholeLog } from "../../log/fence.js";
import type { LogReader, PartitionLog } from "../../log/partition-log.js";
import { loadStore, replay } from "../../log/replay.js";
import { baseOf, isLostSnapshot, type StoredSnapshot, usableSnapshot } from "../../log/snapshot.js";
import { Store } from "../../state/store.js";
import type { HostContext } from "../context.js";
import { DedupTable, deduplicatedUntil, fingerprintOf } from "./dedup-table.js";

/** A partition's state, rebuilt from the log by a host that does not own it yet. */
export class PartitionState {
  marks: CommitCheckpoints = {};
  /** The log's growth since the snapshot, and that snapshot's size: together they say when to make the next. */
  tailBytes = 0;
  readonly snapshotBytes: number;
  /** The last commit that changed anything, as far as is known. */
  lastEntryCounter: number;
  /** The time of that commit. */
  lastEntryTime: number;
  private readonly reader: LogReader;

  private constructor(
    private readonly context: HostContext,
    readonly log: PartitionLog,
    readonly store: Store,
    readonly dedupTable: DedupTable,
    image: StoredSnapshot | undefined,
  ) {
    this.reader = log.read(image?.ref.at ?? origin);
    this.snapshotBytes = image?.kind === "snap" ? image.ref.state.bytes + (image.ref.ids?.bytes ?? 0) : 0;
    this.lastEntryCounter = this.head.counter;
    this.lastEntryTime = this.head.time;
  }

  /** Starts from the snapshot if it is sound, else from the base, else from the first commit. */
  static async load(context: HostContext, log: PartitionLog): Promise<PartitionState> {
    const last = await lastOfWholeLog(log);
    const snapshot = last && usableSnapshot(log, last.marks, context.registry.actors.values());
    try {
      // One that was made while the clock was ahead lacks what expired too early.
      if (snapshot && !isAhead(snapshot.ref.at.time, context.clock.now()))
        return await PartitionState.from(context, log, snapshot);
    } catch (error) {
      if (!isLostSnapshot(error)) throw error;
      context.logger.warn(
        { partition: log.partition.name, cause: messageOf(error) },
        "replaying without the snapshot",
      );
    }
    return PartitionState.from(context, log, baseOf(last?.marks));
  }

  private static async from(
    context: HostContext,
    log: PartitionLog,
    image: StoredSnapshot | undefined,
  ): Promise<PartitionState> {
    const store = image ? await loadStore(log, context.registry, image) : new Store();
    const ids = new DedupTable();
    if (image?.ref.ids) await ids.decode(readBlob(log, image.kind, image.ref.ids), image.ref.at.time);
    return new PartitionState(context, log, store, ids, image);
  }

  get head(): Head {
    return this.reader.head;
  }

  async catchUp(signal: AbortSignal): Promise<void> {
    const last = await this.log.last();
    const now = this.context.clock.now();
    let before = this.head;
    for await (const commits of this.reader.upTo(last?.counter ?? 0)) {
      signal.throwIfAborted();
      for (const commit of commits) {
        replay(this.store, this.context.registry, this.log, commit, before, now);
        this.note(commit, Math.min(last?.time ?? 0, now));
        before = commit;
      }
    }
  }

  close(): void {
    this.reader.close();
  }

  private note(commit: Commit, now: number): void {
    this.marks = commit.marks;
    this.tailBytes += commit.data.length;
    if (commit.entries.length > 0)
      [this.lastEntryCounter, this.lastEntryTime] = [commit.counter, commit.time];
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
