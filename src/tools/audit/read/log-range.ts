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

/** Told how many commits have been read, of how many. */
export type OnProgress = (done: number, total: number) => void;

/** Whether the error says that the log itself is wrong, rather than out of reach. */
export function isBreak(error: unknown): error is LatchlogError {
  return error instanceof LatchlogError && error.code.startsWith("log_");
}

/** Empties a batch as it is read. A suspended generator can hold on to one long after its turn. */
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

/** What one partition's log held when it was opened: from its base or its start, to its last commit. */
export class LogRange {
  readonly marks: CommitCheckpoints;
  readonly start: Head;
  readonly commitCount: number;
  readonly lastTime: number;
  private readonly last: Head;

  private constructor(
    readonly log: PartitionLog,
    last: Commit | undefined,
    /** The counter that a sound log reaches. Where the last message is unsound, reading ends on its fault. */
    private readonly end: number,
    /** The counter that an owner has vouched for, outside the log. */
    private readonly fenced: number,
  ) {
    this.marks = last?.marks ?? {};
    this.start = this.marks.base?.at ?? origin;
    this.commitCount = (last?.counter ?? 0) - this.start.counter;
    this.lastTime = last?.time ?? 0;
    this.last = headOf(last ?? origin);
  }

  /** A commit's place in the order of time: one from before a clock reset comes no later than the reset. */
  orderOf({ counter, time }: Commit): number {
    const { clockReset } = this.marks;
    return clockReset && counter < clockReset.counter ? Math.min(time, clockReset.time) : time;
  }

  static async open(log: PartitionLog): Promise<LogRange> {
    // The fence first, or a live owner's would be ahead of the log that was read before it.
    const fenced = await fencedCounter(log);
    try {
      const reachesFence = (commit: Commit | undefined): boolean => (commit?.counter ?? 0) >= fenced;
      const last = await readCurrent(log.js, log.location.stream, () => log.last(), reachesFence);
      return new LogRange(log, last, last?.counter ?? 0, fenced);
    } catch (error) {
      if (!isBreak(error)) throw error;
      return new LogRange(log, await lastValid(log), Number.POSITIVE_INFINITY, fenced);
    }
  }

  /** Checked commits, in batches, to the span's end or a little beyond. The reader stays open. */
  async *readWith(reader: LogReader): AsyncGenerator<Commit[]> {
    try {
      yield* reader.upTo(this.end);
      // A copy of an earlier commit, put at the end, is soundly signed and would hide all that follow it.
      while (reader.head.seq < this.last.seq) yield* reader.upTo(reader.head.counter + 1);
    } catch (error) {
      throw await this.explainGap(error, reader);
    }
    this.assertReachesFence(reader.head);
  }

  /** The last commit, unless the log is seen to be broken there. */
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

  /** A gap that a signed base accounts for is retention at work, and must not pass for tampering. */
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

/** The last commit with a good signature, which says where a log with a damaged end begins. */
async function lastValid({ js, location, deployment, partition }: PartitionLog): Promise<Commit | undefined> {
  const chain = new Chain(deployment, partition.name, origin);
  function lastValidIn(messages: readonly StoredMessage[]): Commit | undefined {
    for (const message of messages.toReversed()) {
      try {
        return chain.single(message);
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
