import { hasCode, LatchlogError } from "../base/errors.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import {
  type CommitCheckpoints,
  type CommitSigningKey,
  encodeCommit,
  type Head,
  hashOf,
  type QueueCursor,
  type SnapshotRef,
  signatureHeader,
  signCommit,
} from "./commit.js";
import { readFence, writeFence } from "./fence.js";
import { format } from "./format.js";
import type { PartitionLog } from "./partition-log.js";

interface ClockResetOptions {
  readonly time: number;
  readonly expiredUpTo?: number | undefined;
  /** Whether the reset voids one-time values. */
  readonly voids?: boolean;
  /** As JSON. */
  readonly entries?: readonly string[];
  readonly snapshot?: SnapshotRef | undefined;
}

/** The one writer of a partition. After any failure it is spent: reload, and take over again. */
export class LogWriter {
  /** No later commit, by this owner or the next, has an earlier time, unless it resets the clock. */
  time: number;
  /** When a command was last answered, with an entry or without. The fence keeps it for a clock reset. */
  answeredAt = 0;
  private readonly epoch: number;
  private fenceSeq = 0;
  private fenceCounter = 0;

  private constructor(
    private readonly log: PartitionLog,
    private readonly signingKey: CommitSigningKey,
    public head: Head,
    public marks: CommitCheckpoints,
    private readonly signal: AbortSignal,
  ) {
    this.epoch = head.epoch + 1;
    this.time = head.time;
  }

  /**
   * Shuts the last owner out of the log, and then out of the fence. Until the second step that owner
   * may still answer reads, and rightly: this one has changed nothing yet.
   */
  static async takeOver(
    log: PartitionLog,
    signingKey: CommitSigningKey,
    from: { head: Head; marks: CommitCheckpoints },
    now: number,
    signal: AbortSignal,
  ): Promise<LogWriter> {
    const writer = new LogWriter(log, signingKey, from.head, from.marks, signal);
    // This commit decides nothing, so it keeps the last one's time. A clock that is wrong then leaves the log intact.
    await writer.append(from.head.counter === 0 ? now : from.head.time, []);
    const { seq, fence } = await readFence(log);
    if (fence !== undefined && fence.epoch >= writer.epoch) {
      throw new LatchlogError("fenced", `another host has taken ${log.partition.name}`);
    }
    const inLog = writer.marks;
    writer.marks = {
      ...inLog,
      queue: laterCursor(inLog.queue, fence?.queue),
      queueAhead: fence?.queueAhead ?? inLog.queueAhead,
      intake: laterCursor(inLog.intake, fence?.intake),
    };
    writer.fenceSeq = seq;
    writer.answeredAt = fence?.answeredAt ?? 0;
    await writer.confirmOwnership(Math.max(now, writer.time, fence?.time ?? 0));
    return writer;
  }

  /** Whether there are commits whose removal the fence would not show. */
  get isAheadOfFence(): boolean {
    return this.head.counter > this.fenceCounter;
  }

  /** Stores a commit with these entries, given as JSON, and resolves to its size in bytes. */
  async append(
    time: number,
    entries: readonly string[],
    checkpoints: CommitCheckpoints = this.marks,
  ): Promise<number> {
    const { log, head, epoch, signingKey, signal } = this;
    const headFields = { log: log.deployment.log, counter: head.counter + 1, epoch, time };
    const data = encodeCommit(
      {
        format,
        partition: log.partition.name,
        id: log.js.runtime.randomUuid(),
        ...headFields,
        prev: head.hash,
        key: signingKey.id,
        marks: checkpoints,
      },
      entries,
    );
    const hash = hashOf(data);
    const headers = { [signatureHeader]: signCommit(hash, signingKey.key) };
    const write = { place: log.location, afterSeq: head.seq, data, headers, signal };
    const seq = await appendIfLastSeq(log.js, write).catch(async (error: unknown) => {
      // Not a rival, but a log that has lost its end. On record, that keeps every host from serving the rest.
      if (hasCode(error, "fenced") && ((await log.js.last(log.location))?.seq ?? 0) < head.seq)
        await this.confirmOwnership(this.time);
      throw error;
    });
    this.head = { ...headFields, seq, hash };
    this.marks = checkpoints;
    this.time = time;
    return data.length;
  }

  /**
   * Writes the commit of a clock reset, which is the only kind whose time may be earlier than its predecessor's.
   * It drops the snapshots that were taken ahead of time, because they lack what expired too early.
   */
  async resetTime({
    time,
    expiredUpTo,
    voids,
    entries = [],
    snapshot = this.marks.snapshot,
  }: ClockResetOptions): Promise<void> {
    const { head } = this;
    const checkpoints = this.marks;
    const counter = head.counter + 1;
    const latest = Math.max(head.time, checkpoints.clockReset?.latest ?? 0);
    const voidedAt = voids ? counter : checkpoints.clockReset?.voidedAt;
    const unlessAhead = (ref: SnapshotRef | undefined): SnapshotRef | undefined =>
      ref && ref.at.time <= time ? ref : undefined;
    await this.append(time, entries, {
      ...checkpoints,
      snapshot: unlessAhead(snapshot),
      nextBase: unlessAhead(checkpoints.nextBase),
      clockReset: { counter, time, latest, expiredUpTo, voidedAt },
    });
    this.answeredAt = time;
    await this.confirmOwnership(time);
  }

  /** Proves that this is still the owner, and records the time and the commands consumed, outside the log. */
  async confirmOwnership(time: number, checkpoints: CommitCheckpoints = this.marks): Promise<void> {
    const { log, head, epoch, answeredAt, fenceSeq, signal } = this;
    const { queue, queueAhead, intake } = checkpoints;
    this.fenceSeq = await writeFence(
      log,
      { epoch, counter: head.counter, time, answeredAt, queue, queueAhead, intake },
      fenceSeq,
      signal,
    );
    this.fenceCounter = head.counter;
    this.marks = checkpoints;
    this.time = time;
  }
}

export function isAfter(cursor: QueueCursor, other: QueueCursor | undefined): boolean {
  if (other?.stream !== cursor.stream) return true;
  return cursor.seq === other.seq ? cursor.index > other.index : cursor.seq > other.seq;
}

/** Of two streams, the log's is kept: at worst, commands that changed nothing are judged again. */
function laterCursor<C extends QueueCursor>(inLog: C | undefined, inFence: C | undefined): C | undefined {
  if (inLog === undefined || inFence === undefined) return inLog ?? inFence;
  return inLog.stream === inFence.stream && isAfter(inFence, inLog) ? inFence : inLog;
}
