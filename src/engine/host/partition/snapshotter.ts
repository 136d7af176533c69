import { messageOf } from "../../base/errors.js";
import { backoffMs, retryPolicies } from "../../base/retry.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { blobLocation, readBlob, writeBlob } from "../../log/blobs.js";
import type { CommitCheckpoints, Head, SnapshotRef } from "../../log/commit.js";
import { readDeployment } from "../../log/deployment.js";
import type { LogWriter } from "../../log/log-writer.js";
import { encodeTables, isCurrent, isLostSnapshot } from "../../log/snapshot.js";
import type { Group } from "../../model/group.js";
import type { SnapshotKind } from "../../nats/subject-names.js";
import { retentionMs } from "../../provision/provision.js";
import type { HostContext } from "../context.js";
import type { PartitionState } from "./partition-state.js";

/** A long pause in the log may be a clock that is ahead. Trimming cannot be undone, so it then waits a little. */
const longPauseMs = 10 * 60_000;
const restAfterPauseMs = 20_000;

/** Records changed marks in a commit, and resolves once that is stored. */
export type Mark = (changes: CommitCheckpoints) => Promise<void>;

/**
 * A partition's housekeeping, beside its loop: snapshots, bases, and trimming the log behind a base.
 *
 * A base is made as `nextBase`, and becomes `base` when it is as old as the retention. So the log holds
 * from one to two retentions, and base plus log is always the whole state.
 */
export class Snapshotter {
  private tailBytes: number;
  private snapshotBytes: number;
  private lastEntryCounter: number;
  private retentionMs: number | undefined;
  private trimNotBefore = 0;
  /** The last owner may have stopped between recording a base and trimming behind it. */
  private trimmed = false;
  private busy = false;
  private restUntil = 0;
  private failures = 0;

  constructor(
    private readonly context: HostContext,
    private readonly group: Group,
    private readonly state: PartitionState,
    private readonly writer: LogWriter,
    private readonly reactionRunners: readonly { readonly cursor: Head }[],
    private readonly mark: Mark,
    private readonly signal: AbortSignal,
  ) {
    if (writer.time - writer.head.time > longPauseMs) this.restUntil = performance.now() + restAfterPauseMs;
    this.tailBytes = state.tailBytes;
    this.snapshotBytes = state.snapshotBytes;
    this.lastEntryCounter = state.lastEntryCounter;
    this.retentionMs = retentionMs(context.deployment, group);
  }

  noteEntries(bytes: number): void {
    this.tailBytes += bytes;
    this.lastEntryCounter = this.writer.head.counter;
  }

  /** Starts what is due. Call it only when all of the state is committed. */
  consider(now: number): void {
    if (this.busy || performance.now() < this.restUntil) return;
    const chore = this.nextChore(now);
    if (chore === undefined) return;
    this.busy = true;
    void chore
      .then(
        () => {
          this.failures = 0;
        },
        (error: unknown) => {
          this.restUntil =
            performance.now() + backoffMs(systemRuntime, retryPolicies.snapshot, this.failures++);
          const fields = { partition: this.state.log.partition.name, cause: messageOf(error) };
          if (!this.signal.aborted)
            this.context.logger.warn(fields, "a snapshot or trim failed, and will be tried again");
        },
      )
      .finally(() => {
        this.busy = false;
      });
  }

  private nextChore(now: number): Promise<void> | undefined {
    const { base, nextBase } = this.writer.marks;
    if (!this.trimmed) return this.trim();
    if (this.retentionMs !== undefined) {
      if (nextBase?.at.log !== this.context.deployment.log) {
        if (this.lastEntryCounter > (base?.at.counter ?? 0)) return this.proposeBase();
      } else if (!isCurrent(nextBase, this.context.registry.actors.values())) {
        // Trimming behind it would leave only a state that these actors may be unable to read.
        return this.proposeBase();
      } else if (now >= Math.max(nextBase.at.time + this.retentionMs, this.trimNotBefore)) {
        const isRead = this.reactionRunners.every(({ cursor }) => cursor.counter >= nextBase.at.counter);
        if (isRead) return this.adoptBase(nextBase, now);
      }
    }
    // A snapshot each time the log has grown by the last one's size: a restart then costs what the
    // state does, and snapshots never more than double what is written.
    const outgrown = this.tailBytes >= Math.max(this.context.snapshotAfterBytes, this.snapshotBytes);
    return outgrown ? this.snapshot() : undefined;
  }

  private async snapshot(): Promise<void> {
    const { tailBytes } = this;
    const previous = this.writer.marks.snapshot;
    const snapshot = await this.writeImage("snap");
    await this.mark({ snapshot });
    this.tailBytes -= tailBytes;
    this.snapshotBytes = snapshot.state.bytes + (snapshot.ids?.bytes ?? 0);
    // The one before stays, because somebody may be reading it.
    await this.discardBefore("snap", previous);
  }

  private async proposeBase(): Promise<void> {
    await this.mark({ nextBase: await this.writeImage("base") });
  }

  private async adoptBase(base: SnapshotRef, now: number): Promise<void> {
    // The operator may have lengthened the retention through another host.
    this.retentionMs = retentionMs(await readDeployment(this.context.js), this.group);
    if (this.retentionMs === undefined || now < base.at.time + this.retentionMs) return;
    // A repeated command is answered from the log, so its commit stays for as long as its ID does.
    this.trimNotBefore = this.state.dedupTable.neededUntil(base.at.seq);
    if (now < this.trimNotBefore) return;
    try {
      for await (const _ of readBlob(this.state.log, "base", base.state)) this.signal.throwIfAborted();
    } catch (error) {
      if (isLostSnapshot(error)) await this.mark({ nextBase: undefined });
      throw error;
    }
    await this.mark({ base, nextBase: undefined });
    this.trimmed = false;
  }

  private async trim(): Promise<void> {
    const { base } = this.writer.marks;
    // The commit that records a base comes after it, so the last commit is never trimmed.
    if (base?.at.log === this.context.deployment.log)
      await this.context.js.purge(this.state.log.location, base.at.seq + 1);
    await this.discardBefore("base", base);
    this.trimmed = true;
  }

  private async discardBefore(shelf: SnapshotKind, image: SnapshotRef | undefined): Promise<void> {
    if (image?.at.log !== this.context.deployment.log) return;
    await this.context.js.purge(blobLocation(this.state.log, shelf, "*"), image.state.firstSeq);
  }

  private writeImage(shelf: SnapshotKind): Promise<SnapshotRef> {
    return writeSnapshot(
      this.context,
      this.state,
      shelf,
      { ...this.writer.head, time: this.writer.time },
      this.signal,
    );
  }
}

/** The state is captured before the first `await`. Rows are immutable, so the loop may go on. */
export async function writeSnapshot(
  { registry }: HostContext,
  { log, store, dedupTable: ids }: PartitionState,
  shelf: SnapshotKind,
  at: Head,
  signal: AbortSignal,
): Promise<SnapshotRef> {
  const tables = encodeTables(store.snapshot());
  const remembered = shelf === "snap" ? ids.encode(at.seq, at.time) : undefined;
  const actors = [...registry.actors.values()].filter(({ group }) => group.name === log.partition.group);
  return {
    at,
    actors: Object.fromEntries(actors.map(({ name, version }) => [name, version])),
    state: await writeBlob(log, shelf, tables, signal),
    ids: remembered && (await writeBlob(log, shelf, remembered, signal)),
  };
}
