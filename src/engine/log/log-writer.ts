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
  /** The time that the partition goes back to. */
  readonly time: number;
  /** State that had expired by this time stays expired after the reset. */
  readonly expiredUpTo?: number | undefined;
  /** Whether the reset invalidates one-time values. */
  readonly voids?: boolean;
  /** The entries of the reset's commit, each encoded as JSON. */
  readonly entries?: readonly string[];
  /** A snapshot of the state after the reset. Default: the current snapshot. */
  readonly snapshot?: SnapshotRef | undefined;
}

/**
 * The single writer of a partition's log.
 *
 * Fencing relies on optimistic concurrency. The writer remembers the sequence of the last message on two NATS
 * subjects: the log and the fence register (see `fence.ts`). NATS accepts a write only if the subject still ends at
 * that sequence. A new owner writes to both subjects when it takes over. From then on, the deposed owner's
 * sequences are out of date, and all its writes fail with `fenced`. No clock, lease or heartbeat is involved.
 *
 * Each takeover also increases the epoch, which every commit records. NATS does not check the epoch. Readers check
 * that it never decreases, and `takeOver` uses it to detect a newer owner.
 *
 * Do not use a writer after any of its writes has failed, because that write may have been stored. Reload the
 * partition and take over again.
 */
export class LogWriter {
  /**
   * The partition's time, as last written to the log or the fence register. A new owner resumes from this time or a
   * later one. Only a clock reset sets it back.
   */
  time: number;
  /** When the partition last answered a command, even one that produced no entry. A clock reset needs this. */
  answeredAt = 0;
  /** This owner's term of ownership: one more than the epoch of the last commit before the takeover. */
  private readonly epoch: number;
  /** The sequence at which this writer expects the fence register to end. */
  private fenceSeq = 0;
  /** The commit counter that this writer last recorded in the fence register. */
  private fenceCounter = 0;

  private constructor(
    private readonly log: PartitionLog,
    private readonly signingKey: CommitSigningKey,
    /** The log's last commit. The next append expects the log to end at `head.seq`. */
    public head: Head,
    public checkpoints: CommitCheckpoints,
    private readonly signal: AbortSignal,
  ) {
    this.epoch = head.epoch + 1;
    this.time = head.time;
  }

  /**
   * Makes this host the partition's owner, and fences the previous owner in two steps:
   * 1. Append an empty commit with the next epoch. The previous owner can no longer commit.
   * 2. Write to the fence register. The previous owner can no longer answer strong reads.
   *
   * Between the steps, the previous owner may still answer reads. Those answers are correct, because the new owner
   * has not changed any state yet.
   *
   * `from` is the last commit that the caller has replayed, and its checkpoints. Throws `fenced` if another host
   * has committed since then, or writes to the fence register first.
   */
  static async takeOver(
    log: PartitionLog,
    signingKey: CommitSigningKey,
    from: { head: Head; checkpoints: CommitCheckpoints },
    now: number,
    signal: AbortSignal,
  ): Promise<LogWriter> {
    const writer = new LogWriter(log, signingKey, from.head, from.checkpoints, signal);
    // Step 1. The empty commit reuses the previous commit's time, if there is one. A host with a wrong clock
    // therefore does not put a wrong time in the log just by taking over.
    await writer.append(from.head.counter === 0 ? now : from.head.time, []);
    // Step 2. Give up if a newer owner has taken over since step 1.
    const { seq, fence } = await readFence(log);
    if (fence !== undefined && fence.epoch >= writer.epoch) {
      throw new LatchlogError("fenced", `another host has taken ${log.partition.name}`);
    }
    // Resume from the register's queue checkpoints where they are ahead of the log's.
    const inLog = writer.checkpoints;
    writer.checkpoints = {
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

  /**
   * Whether the log has commits newer than the counter in the fence register. Until that counter is updated,
   * `checkedLastCommit` would not notice if they were lost.
   */
  get isAheadOfFence(): boolean {
    return this.head.counter > this.fenceCounter;
  }

  /**
   * Appends one signed commit to the hash chain, and resolves to its size in bytes. Each entry is already encoded
   * as JSON. Throws `fenced` if another host has taken over.
   */
  async append(
    time: number,
    entries: readonly string[],
    checkpoints: CommitCheckpoints = this.checkpoints,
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
    const write = { location: log.location, afterSeq: head.seq, data, headers, signal };
    const seq = await appendIfLastSeq(log.js, write).catch(async (error: unknown) => {
      // If the log now ends before this writer's head, the conflict comes from lost commits, not from a takeover.
      // Record the length that the log had reached in the fence register, so that every host refuses to serve the
      // truncated log.
      if (hasCode(error, "fenced") && ((await log.js.last(log.location))?.seq ?? 0) < head.seq)
        await this.confirmOwnership(this.time);
      throw error;
    });
    this.head = { ...headFields, seq, hash };
    this.checkpoints = checkpoints;
    this.time = time;
    return data.length;
  }

  /**
   * Commits a clock reset, which sets the partition's time back. No other commit may have an earlier time than the
   * commit before it.
   *
   * Snapshots dated after the new time are dropped from the checkpoints. They were taken while the clock was ahead,
   * so they may be missing rows that looked expired then but are live at the new time.
   */
  async resetTime({
    time,
    expiredUpTo,
    voids,
    entries = [],
    snapshot = this.checkpoints.snapshot,
  }: ClockResetOptions): Promise<void> {
    const { head } = this;
    const checkpoints = this.checkpoints;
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

  /**
   * Confirms that this host is still the owner, by writing to the fence register instead of the log. The write also
   * records the time, the log's length and the queue checkpoints. Throws `fenced` if another host has taken over.
   */
  async confirmOwnership(time: number, checkpoints: CommitCheckpoints = this.checkpoints): Promise<void> {
    const { log, head, epoch, answeredAt, fenceSeq, signal } = this;
    const { queue, queueAhead, intake } = checkpoints;
    this.fenceSeq = await writeFence(
      log,
      { epoch, counter: head.counter, time, answeredAt, queue, queueAhead, intake },
      fenceSeq,
      signal,
    );
    this.fenceCounter = head.counter;
    this.checkpoints = checkpoints;
    this.time = time;
  }
}

/** Whether `cursor` is later than `other`. It is also true if `other` is undefined or belongs to another stream. */
export function isAfter(cursor: QueueCursor, other: QueueCursor | undefined): boolean {
  if (other?.stream !== cursor.stream) return true;
  return cursor.seq === other.seq ? cursor.index > other.index : cursor.seq > other.seq;
}

/**
 * Returns the later of two queue cursors. Cursors of different streams cannot be compared, so the log's cursor is
 * then used. That is safe: at worst, some commands that changed nothing are processed again.
 */
function laterCursor<C extends QueueCursor>(inLog: C | undefined, inFence: C | undefined): C | undefined {
  if (inLog === undefined || inFence === undefined) return inLog ?? inFence;
  return inLog.stream === inFence.stream && isAfter(inFence, inLog) ? inFence : inLog;
}
