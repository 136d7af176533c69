import { Condition } from "../../../engine/base/condition.js";
import { invariant } from "../../../engine/base/errors.js";
import { systemRuntime } from "../../../engine/base/system-runtime.js";
import type { Commit } from "../../../engine/log/commit.js";
import type { LogReader } from "../../../engine/log/partition-log.js";
import { drain, isLogIntegrityError, type LogRange } from "./log-range.js";

/** A commit, and the range from which it was read. */
export interface RangeCommit {
  readonly range: LogRange;
  readonly commit: Commit;
}

interface RangeReader {
  readonly range: LogRange;
  readonly reader: LogReader;
}

type ReadResult =
  | { readonly kind: "batch"; readonly input: RangeReader; readonly commits: Commit[] }
  | { readonly kind: "failed"; readonly input: RangeReader; readonly error: unknown };

/** One partition's next commit in the merge, and an iterator over the commits after it. */
interface MergeCursor extends RangeCommit {
  readonly rest: AsyncIterator<Commit>;
}

/**
 * Merges several partitions into one sequence of commits. It holds one batch per partition, so its memory use
 * does not grow with the log.
 */
export class MergedLogReader {
  private readonly inputs: RangeReader[] = [];
  private readonly arrived: ReadResult[] = [];
  private readonly batchArrived = new Condition(systemRuntime);
  private following = false;
  /** The number of commits that `existing` has to read. */
  commitCount = 0;

  /** The error that currently prevents reading from NATS, if any. The readers retry by themselves. */
  get lastError(): Error | undefined {
    return this.inputs.find(({ reader }) => reader.source.lastError)?.reader.source.lastError;
  }

  /**
   * Adds a partition. If all the commits up to its snapshot are older than `since`, reading starts after
   * them.
   */
  add(range: LogRange, since: number): void {
    const at = range.checkpoints.snapshot?.at;
    const latest = Math.max(at?.time ?? 0, range.checkpoints.clockReset?.latest ?? 0);
    const skips = at?.log === range.log.deployment.log && latest < since && at.counter > range.start.counter;
    const input = { range, reader: range.log.read(skips ? at : range.start) };
    this.inputs.push(input);
    this.commitCount += range.commitCount - (input.reader.head.counter - range.start.counter);
    if (this.following) this.requestBatch(input);
  }

  /**
   * Yields the commits that the ranges held when they were opened, in time order. Within a partition, that is
   * also commit order. A corrupt partition is read up to the corruption, and the error is thrown after the
   * other partitions have been read.
   */
  async *existing(until: number): AsyncGenerator<RangeCommit> {
    /** Sorted with the latest commit first, so that `pop` returns the earliest. */
    const cursors: MergeCursor[] = [];
    const integrityErrors: Error[] = [];
    async function advance(range: LogRange, rest: AsyncIterator<Commit>): Promise<void> {
      try {
        const { done, value: commit } = await rest.next();
        if (done || range.orderOf(commit) > until) return;
        const cursor = { range, commit, rest };
        cursors.splice(cursors.findLastIndex((other) => isLater(other, cursor)) + 1, 0, cursor);
      } catch (error) {
        if (!isLogIntegrityError(error)) throw error;
        integrityErrors.push(error);
      }
    }
    await Promise.all(this.inputs.map((input) => advance(input.range, commitsOf(input))));
    for (let next = cursors.pop(); next !== undefined; next = cursors.pop()) {
      yield next;
      await advance(next.range, next.rest);
    }
    const [first, ...others] = integrityErrors;
    if (first === undefined) return;
    first.message = [first, ...others].map(({ message }) => message).join("; ");
    throw first;
  }

  /**
   * Returns the next batch of new commits, or an empty batch after a few idle seconds. Call it after
   * `existing` has finished.
   */
  async next(): Promise<RangeCommit[]> {
    if (!this.following) for (const input of this.inputs) this.requestBatch(input);
    this.following = true;
    await this.batchArrived.until(() => this.arrived.length > 0);
    const result = this.arrived.shift();
    invariant(result, "a read has finished");
    const { input } = result;
    if (result.kind === "failed") throw await input.range.explainGap(result.error, input.reader);
    // Request the next batch only now, so that a slow consumer applies back-pressure.
    this.requestBatch(input);
    return result.commits.map((commit) => ({ range: input.range, commit }));
  }

  close(): void {
    for (const { reader } of this.inputs) reader.close();
  }

  private requestBatch(input: RangeReader): void {
    input.reader
      .next()
      .then(
        (commits) => this.arrived.push({ kind: "batch", input, commits }),
        (error: unknown) => this.arrived.push({ kind: "failed", input, error }),
      )
      .finally(() => this.batchArrived.notifyAll());
  }
}

async function* commitsOf({ range, reader }: RangeReader): AsyncGenerator<Commit> {
  for await (const batch of range.readWith(reader)) yield* drain(batch);
}

/** Ties are broken by partition name, so that two replays produce the same order. */
function isLater(a: RangeCommit, b: RangeCommit): boolean {
  const laterMs = a.range.orderOf(a.commit) - b.range.orderOf(b.commit);
  return laterMs === 0 ? a.commit.partition > b.commit.partition : laterMs > 0;
}
