import { Condition } from "../../../engine/base/condition.js";
import { systemRuntime } from "../../../engine/base/system-runtime.js";
import type { Commit } from "../../../engine/log/commit.js";
import type { LogReader } from "../../../engine/log/partition-log.js";
import { drain, isBreak, type LogRange } from "./log-range.js";

export interface Placed {
  readonly span: LogRange;
  readonly commit: Commit;
}

interface Track {
  readonly span: LogRange;
  readonly reader: LogReader;
}

interface Cursor extends Placed {
  readonly rest: AsyncIterator<Commit>;
}

/** Several partitions read as one. It holds a batch of each, so its memory does not grow with the log. */
export class MergedLogReader {
  private readonly tracks: Track[] = [];
  private readonly arrived: { track: Track; commits?: Commit[]; error?: unknown }[] = [];
  private readonly bell = new Condition(systemRuntime);
  private following = false;
  /** How many commits `past` has to read. */
  commitCount = 0;

  /** Why NATS cannot be read just now. Reading goes on by itself. */
  get trouble(): Error | undefined {
    return this.tracks.find(({ reader }) => reader.source.trouble)?.reader.source.trouble;
  }

  /** Reading may skip to a snapshot's commit, if that is from before `since`. */
  add(span: LogRange, since: number): void {
    const at = span.marks.snapshot?.at;
    const latest = Math.max(at?.time ?? 0, span.marks.clockReset?.latest ?? 0);
    const skips = at?.log === span.log.deployment.log && latest < since && at.counter > span.start.counter;
    const track = { span, reader: span.log.read(skips ? at : span.start) };
    this.tracks.push(track);
    this.commitCount += span.commitCount - (track.reader.head.counter - span.start.counter);
    if (this.following) this.ask(track);
  }

  /**
   * What the spans hold, in order of time, which within a partition is the order of its commits. A broken
   * partition ends at its break, and the first break is thrown once the others have been read.
   */
  async *past(until: number): AsyncGenerator<Placed> {
    /** Latest first. */
    const cursors: Cursor[] = [];
    const breaks: Error[] = [];
    async function advance(span: LogRange, rest: AsyncIterator<Commit>): Promise<void> {
      try {
        const { done, value: commit } = await rest.next();
        if (done || span.orderOf(commit) > until) return;
        const cursor = { span, commit, rest };
        cursors.splice(cursors.findLastIndex((other) => follows(other, cursor)) + 1, 0, cursor);
      } catch (error) {
        if (!isBreak(error)) throw error;
        breaks.push(error);
      }
    }
    await Promise.all(this.tracks.map((track) => advance(track.span, commitsOf(track))));
    for (let next = cursors.pop(); next !== undefined; next = cursors.pop()) {
      yield next;
      await advance(next.span, next.rest);
    }
    const [first, ...others] = breaks;
    if (first === undefined) return;
    first.message = [first, ...others].map(({ message }) => message).join("; ");
    throw first;
  }

  /** After `past`: a batch that has come since, or nothing after a few idle seconds. */
  async next(): Promise<Placed[]> {
    if (!this.following) for (const track of this.tracks) this.ask(track);
    this.following = true;
    await this.bell.until(() => this.arrived.length > 0);
    const { track, commits, error } = this.arrived.shift() ?? {};
    if (track === undefined) return [];
    if (commits === undefined) throw await track.span.explained(error, track.reader);
    // Only now, so that a slow consumer holds the reading back.
    this.ask(track);
    return commits.map((commit) => ({ span: track.span, commit }));
  }

  close(): void {
    for (const { reader } of this.tracks) reader.close();
  }

  private ask(track: Track): void {
    track.reader
      .next()
      .then(
        (commits) => this.arrived.push({ track, commits }),
        (error: unknown) => this.arrived.push({ track, error }),
      )
      .finally(() => this.bell.notifyAll());
  }
}

async function* commitsOf({ span, reader }: Track): AsyncGenerator<Commit> {
  for await (const batch of span.readWith(reader)) yield* drain(batch);
}

/** Ties go by name, so that two replays print the same. */
function follows(a: Placed, b: Placed): boolean {
  const laterMs = a.span.orderOf(a.commit) - b.span.orderOf(b.commit);
  return laterMs === 0 ? a.commit.partition > b.commit.partition : laterMs > 0;
}
