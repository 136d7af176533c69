import { hasCode, LatchlogError } from "../../../engine/base/errors.js";
import { fencedCounter } from "../../../engine/follower/start-snapshot.js";
import { Chain } from "../../../engine/log/chain.js";
import {
  type Commit,
  type CommitCheckpoints,
  type Head,
  headOf,
  origin,
} from "../../../engine/log/commit.js";
import type { Deployment } from "../../../engine/log/deployment.js";
import { type LogReader, PartitionLog } from "../../../engine/log/partition-log.js";
import type { JetStream, StoredMessage } from "../../../engine/nats/jetstream.js";
import { readCurrent } from "../../../engine/nats/leader.js";
import { readToEnd } from "../../../engine/nats/read-to-end.js";
import { partitionsOf } from "../../../engine/routing/layout.js";

/** `lastValid` checks this many messages at a time, newest first, so that it verifies few signatures. */
const scanBatchSize = 64;

/** Receives the number of commits read so far, and the total. */
export type OnProgress = (done: number, total: number) => void;

/** Whether the error means that the log's contents are wrong, as opposed to unreachable. */
export function isLogIntegrityError(error: unknown): error is LatchlogError {
  return error instanceof LatchlogError && error.code.startsWith("log_");
}

/**
 * Yields a batch's commits and removes each from the array. A suspended generator would otherwise keep the
 * whole batch in memory.
 */
export function* drain(batch: Commit[]): Generator<Commit> {
  batch.reverse();
  for (let commit = batch.pop(); commit !== undefined; commit = batch.pop()) yield commit;
}

/** The logs of all partitions of all groups. */
export function logsOf(js: JetStream, deployment: Deployment): PartitionLog[] {
  return Object.entries(deployment.groups)
    .flatMap(([name, placement]) => partitionsOf(deployment.layout, { name, placement }))
    .map((partition) => new PartitionLog(js, deployment, partition));
}

/**
 * The commits that one partition's log held when the range was opened, from its compaction snapshot or its
 * start to its last commit.
 */
export class LogRange {
  readonly checkpoints: CommitCheckpoints;
  readonly start: Head;
  readonly commitCount: number;
  readonly lastTime: number;
  private readonly last: Head;

  private constructor(
    readonly log: PartitionLog,
    last: Commit | undefined,
    /**
     * The counter to read up to. It is infinite if the last message is invalid, so that reading continues
     * until it fails.
     */
    private readonly end: number,
    /**
     * The last counter that an owner recorded in the fence register. A log that ends before it was truncated.
     */
    private readonly fenced: number,
  ) {
    this.checkpoints = last?.marks ?? {};
    this.start = this.checkpoints.base?.at ?? origin;
    this.commitCount = (last?.counter ?? 0) - this.start.counter;
    this.lastTime = last?.time ?? 0;
    this.last = headOf(last ?? origin);
  }

  /** The time by which a commit is sorted. A commit from before a clock reset sorts no later than the reset. */
  orderOf({ counter, time }: Commit): number {
    const { clockReset } = this.checkpoints;
    return clockReset && counter < clockReset.counter ? Math.min(time, clockReset.time) : time;
  }

  static async open(log: PartitionLog): Promise<LogRange> {
    // Read the fence register before the log. In the other order, a live owner could move the fence past the
    // commit that was read, and the log would look truncated.
    const fenced = await fencedCounter(log);
    try {
      const reachesFence = (commit: Commit | undefined): boolean => (commit?.counter ?? 0) >= fenced;
      const last = await readCurrent(log.js, log.location.stream, () => log.last(), reachesFence);
      return new LogRange(log, last, last?.counter ?? 0, fenced);
    } catch (error) {
      if (!isLogIntegrityError(error)) throw error;
      return new LogRange(log, await lastValid(log), Number.POSITIVE_INFINITY, fenced);
    }
  }

  /**
   * Yields batches of verified commits up to the end of the range, or slightly beyond. It does not close the
   * reader.
   */
  async *readWith(reader: LogReader): AsyncGenerator<Commit[]> {
    try {
      yield* reader.upTo(this.end);
      // Keep reading up to the last stream sequence. If someone appended a copy of an earlier commit, its
      // valid signature and low counter would otherwise hide the commits after the original.
      while (reader.head.seq < this.last.seq) yield* reader.upTo(reader.head.counter + 1);
    } catch (error) {
      throw await this.explainGap(error, reader);
    }
    this.assertReachesFence(reader.head);
  }

  /** Returns the last commit's head. Throws if the end of the log is damaged or truncated. */
  validHead(): Head {
    const { last, log } = this;
    if (this.end !== last.counter) {
      throw new LatchlogError("log_damaged", `what follows ${log.positionOf(last.counter)} is not sound`);
    }
    this.assertReachesFence(last);
    return last;
  }

  async *commits(): AsyncGenerator<Commit> {
    const reader = this.log.read(this.start);
    try {
      for await (const batch of this.readWith(reader)) yield* drain(batch);
    } finally {
      reader.close();
    }
  }

  /**
   * Converts a `log_gap` error to `log_trimmed` if a signed compaction snapshot covers the gap, so that
   * retention is not reported as tampering. Returns other errors unchanged.
   */
  async explainGap(error: unknown, reader: LogReader): Promise<unknown> {
    if (!hasCode(error, "log_gap")) return error;
    const base = (await this.log.last().catch(() => undefined))?.marks.base;
    if (base === undefined || base.at.counter <= reader.head.counter) return error;
    const problem = `the log was trimmed up to ${this.log.positionOf(base.at.counter)} while it was being read`;
    return new LatchlogError("log_trimmed", `${problem}; read it again`);
  }

  private assertReachesFence({ counter }: Head): void {
    if (counter >= this.fenced) return;
    const problem = `the log stops at ${this.log.positionOf(counter)}`;
    throw new LatchlogError("log_truncated", `${problem}, but once reached commit ${this.fenced}`);
  }
}

/**
 * Finds the last commit with a valid signature. If the log's end is damaged, this commit's checkpoints show
 * where the log starts.
 */
async function lastValid({ js, location, deployment, partition }: PartitionLog): Promise<Commit | undefined> {
  const chain = new Chain(deployment, partition.name, origin);
  function lastValidIn(messages: readonly StoredMessage[]): Commit | undefined {
    for (const message of messages.toReversed()) {
      try {
        return chain.verifyOne(message);
      } catch {
        // Reading the range reports this message later, with its position.
      }
    }
    return undefined;
  }
  let valid: Commit | undefined;
  const batch: StoredMessage[] = [];
  for await (const message of readToEnd(js, location)) {
    if (batch.push(message) === scanBatchSize) valid = lastValidIn(batch.splice(0)) ?? valid;
  }
  return lastValidIn(batch) ?? valid;
}
