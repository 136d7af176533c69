import { blobPlace, readBlob, writeBlob } from "../../log/blobs.js";
import type { Head, ImageRef, Marks } from "../../log/commit.js";
import { readDeployment } from "../../log/deployment.js";
import { encodeTables, isCurrent, isLostImage } from "../../log/snapshot.js";
import type { Shelf } from "../../nats/subject-names.js";
import { retentionMs } from "../../provision/provision.js";
import { backoffMs } from "../../base/waiting.js";
import type { LogWriter } from "../../log/log-writer.js";
import { messageOf } from "../../base/errors.js";
import type { Group } from "../../model/group.js";
import type { Recovery } from "./partition-state.js";
import type { Surroundings } from "../context.js";

/** Records changed marks in a commit, and resolves once that is stored. */
export type Mark = (changes: Marks) => Promise<void>;

/**
 * A partition's housekeeping, beside its loop: snapshots, bases, and trimming the log behind a base.
 *
 * A base is made as `nextBase`, and becomes `base` when it is as old as the retention. So the log holds
 * from one to two retentions, and base plus log is always the whole state.
 */
export class Keeper {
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
    private readonly host: Surroundings,
    private readonly group: Group,
    private readonly memory: Recovery,
    private readonly writer: LogWriter,
    private readonly reactors: readonly { readonly cursor: Head }[],
    private readonly mark: Mark,
    private readonly signal: AbortSignal,
  ) {
    this.tailBytes = memory.tailBytes;
    this.snapshotBytes = memory.snapshotBytes;
    this.lastEntryCounter = memory.lastEntryCounter;
    this.retentionMs = retentionMs(host.deployment, group);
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
          this.restUntil = performance.now() + backoffMs(this.failures++, 1000, 5 * 60_000);
          const fields = { partition: this.memory.log.partition.name, cause: messageOf(error) };
          if (!this.signal.aborted)
            this.host.logger.warn(fields, "a snapshot or trim failed, and will be tried again");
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
      if (nextBase?.at.log !== this.host.deployment.log) {
        if (this.lastEntryCounter > (base?.at.counter ?? 0)) return this.proposeBase();
      } else if (!isCurrent(nextBase, this.host.registry.actors.values())) {
        // Trimming behind it would leave only a state that these actors may be unable to read.
        return this.proposeBase();
      } else if (now >= Math.max(nextBase.at.time + this.retentionMs, this.trimNotBefore)) {
        const isRead = this.reactors.every(({ cursor }) => cursor.counter >= nextBase.at.counter);
        if (isRead) return this.adoptBase(nextBase, now);
      }
    }
    // A snapshot each time the log has grown by the last one's size: a restart then costs what the
    // state does, and snapshots never more than double what is written.
    const outgrown = this.tailBytes >= Math.max(this.host.snapshotAfterBytes, this.snapshotBytes);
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

  private async adoptBase(base: ImageRef, now: number): Promise<void> {
    // The operator may have lengthened the retention through another host.
    this.retentionMs = retentionMs(await readDeployment(this.host.js), this.group);
    if (this.retentionMs === undefined || now < base.at.time + this.retentionMs) return;
    // A repeated command is answered from the log, so its commit stays for as long as its ID does.
    this.trimNotBefore = this.memory.ids.neededUntil(base.at.seq);
    if (now < this.trimNotBefore) return;
    try {
      for await (const _ of readBlob(this.memory.log, "base", base.state)) this.signal.throwIfAborted();
    } catch (error) {
      if (isLostImage(error)) await this.mark({ nextBase: undefined });
      throw error;
    }
    await this.mark({ base, nextBase: undefined });
    this.trimmed = false;
  }

  private async trim(): Promise<void> {
    const { base } = this.writer.marks;
    // The commit that records a base comes after it, so the last commit is never trimmed.
    if (base?.at.log === this.host.deployment.log)
      await this.host.js.purge(this.memory.log.place, base.at.seq + 1);
    await this.discardBefore("base", base);
    this.trimmed = true;
  }

  private async discardBefore(shelf: Shelf, image: ImageRef | undefined): Promise<void> {
    if (image?.at.log !== this.host.deployment.log) return;
    await this.host.js.purge(blobPlace(this.memory.log, shelf, "*"), image.state.firstSeq);
  }

  private writeImage(shelf: Shelf): Promise<ImageRef> {
    return writeImage(this.host, this.memory, shelf, this.writer.head, this.signal);
  }
}

/** The state is captured before the first `await`. Rows are immutable, so the loop may go on. */
export async function writeImage(
  { registry }: Surroundings,
  { log, store, ids }: Recovery,
  shelf: Shelf,
  at: Head,
  signal: AbortSignal,
): Promise<ImageRef> {
  const tables = encodeTables(store.image());
  const remembered = shelf === "snap" ? ids.encode(at.seq, at.time) : undefined;
  const actors = [...registry.actors.values()].filter(({ group }) => group.name === log.partition.group);
  return {
    at,
    actors: Object.fromEntries(actors.map(({ name, version }) => [name, version])),
    state: await writeBlob(log, shelf, tables, signal),
    ids: remembered && (await writeBlob(log, shelf, remembered, signal)),
  };
}
