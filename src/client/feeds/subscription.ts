import type { z } from "zod";
import { hasCode } from "../../engine/base/errors.js";
import { Chain } from "../../engine/log/chain.js";
import { type Commit, type Head, headOf, origin } from "../../engine/log/commit.js";
import { readDeployment } from "../../engine/log/deployment.js";
import { PartitionLog } from "../../engine/log/partition-log.js";
import type { Actor } from "../../engine/model/types.js";
import type { StoredMessage } from "../../engine/nats/jetstream.js";
import { type FeedCursor, feedTrimmed, formatCursor, invalidCursor, parseAfter } from "./cursor.js";
import { type FeedCommit, feedCommitOf, feedName, readAfter } from "./feed-commit.js";
import type { SharedTailReaders, TailReader } from "./shared-tail-readers.js";

export interface Numbered {
  readonly sequence: number;
}

/** The fields that every feed event has, in addition to its own. */
export interface FeedMetadata {
  /** The event's time, in milliseconds since 1970. */
  readonly time: number;
  /** Pass this as `after` to resume after this event. */
  readonly cursor: string;
}

/** Identifies one tenant's feed, and the position at which to start reading it. */
export interface FeedSource<Data extends Numbered> {
  readonly tenant: string;
  readonly actor: Actor;
  readonly key: string;
  readonly schema: z.ZodType<Data>;
  readonly after?: unknown;
}

/** The next events of a feed. An empty batch is a heartbeat, and one comes at least every few seconds. */
export interface FeedBatch<Event> {
  readonly events: readonly Event[];
  /**
   * The position after everything read so far, including other feeds' events, so that resuming skips those
   * too.
   */
  readonly cursor: string;
}

/** How long to wait or read before yielding a batch, even an empty one. */
const idleMs = 1000;
/** The approximate limit on the bytes of log that one subscriber holds in memory. */
const maxBatchBytes = 1024 * 1024;

/**
 * Reads a feed from the log, only as fast as the caller iterates, so a slow subscriber needs no buffer. The
 * first batch is yielded once the starting position has been validated.
 */
export async function* subscribe<Data extends Numbered>(
  tailReaders: SharedTailReaders,
  source: FeedSource<Data>,
  signal: AbortSignal,
): AsyncGenerator<FeedBatch<Data & FeedMetadata>> {
  const { js } = tailReaders;
  const isStopped = (): boolean => signal.aborted || tailReaders.isClosed;
  const { partition } = tailReaders.router.addressOf(source.actor, source.tenant, source.key);
  try {
    // Request the log's head immediately, so that "from now on" starts at the moment of subscribing.
    const [message, deployment] = await js.retry(() =>
      Promise.all([js.last(js.names.log(partition), { skipsQueue: true }), readDeployment(js)]),
    );
    const log = new PartitionLog(js, deployment, partition);
    yield* new Subscription(tailReaders, source, log, message, isStopped).batches();
  } catch (error) {
    if (!isStopped()) throw error;
  }
}

/** One subscriber's read of a feed. It catches up from the log, and then reads from the shared tail. */
class Subscription<Data extends Numbered> {
  private readonly name: string;
  /** The log's last commit at the time of subscribing. */
  private readonly last: Head;
  /** The last commit that retention has removed, or the origin if it has removed none. */
  private readonly base: Head;

  constructor(
    private readonly tailReaders: SharedTailReaders,
    private readonly source: FeedSource<Data>,
    private readonly log: PartitionLog,
    lastMessage: StoredMessage | undefined,
    private readonly isStopped: () => boolean,
  ) {
    this.name = feedName(source.tenant, source.actor.name, source.key);
    const last = lastMessage && this.verify(lastMessage);
    const base = last?.marks.base?.at ?? origin;
    this.last = headOf(last ?? origin);
    // A restore changes stream sequences, so discard one that was recorded before it.
    this.base = base.log === log.deployment.log ? base : { ...base, seq: 0 };
  }

  async *batches(): AsyncGenerator<FeedBatch<Data & FeedMetadata>> {
    const { deployment } = this.log;
    const after = this.source.after === undefined ? undefined : parseAfter(this.source.after, deployment);
    const first = typeof after === "object" ? await this.commitAt(after) : undefined;
    let head = typeof after === "number" ? await this.seek(after) : (first?.head ?? this.last);
    let lastSequence = typeof after === "object" ? after.sequence : after;
    // A requested sequence number may be beyond the feed's end. Yield nothing until the feed has reached it.
    let isStartFound = typeof after !== "number" || after === 0;
    const { tail, release } = this.tailReaders.acquire(this.log, this.last);
    try {
      for (let feedCommits = first && lastSequence !== undefined ? [first] : []; !this.isStopped(); ) {
        head = feedCommits.at(-1)?.head ?? head;
        const events: (Data & FeedMetadata)[] = [];
        for (const event of feedCommits.flatMap((feedCommit) => this.eventsIn(feedCommit))) {
          isStartFound ||= event.sequence >= (lastSequence ?? 0);
          if (lastSequence !== undefined && event.sequence <= lastSequence) continue;
          if (lastSequence !== undefined && event.sequence > lastSequence + 1) throw feedTrimmed();
          lastSequence = event.sequence;
          events.push(event);
        }
        if (!isStartFound && head.counter >= this.last.counter) {
          // If the log has been trimmed, the requested event may be among those removed, so accept the
          // number.
          if (this.base.counter === 0) throw invalidCursor(`the feed has not reached ${lastSequence}`);
          isStartFound = true;
        }
        // A cursor cannot point to the base, because that commit has been removed.
        const hasCursor = head.counter > this.base.counter || head.counter === 0;
        if (isStartFound && hasCursor) yield { events, cursor: formatCursor(deployment, { seq: head.seq }) };
        feedCommits = await this.nextCommits(head, tail);
      }
    } finally {
      release();
    }
  }

  /** Returns the commits after `head`. It returns none if nothing arrives within `idleMs`. */
  private async nextCommits(head: Head, tail: TailReader): Promise<FeedCommit[]> {
    const hasUnread = (): boolean => head.counter < tail.floor.counter || tail.after(head, 1).length > 0;
    if (!hasUnread() && tail.error === undefined) await tail.appended.wait(idleMs);
    if (head.counter < tail.floor.counter) return this.catchUp(head, tail.floor);
    if (tail.error && !hasUnread()) throw tail.error;
    return tail.after(head, maxBatchBytes);
  }

  /**
   * Reads one batch of the commits that are older than the shared tail. It closes its reader before
   * returning, so that a slow subscriber does not hold one open.
   */
  private catchUp(from: Head, end: Head): Promise<FeedCommit[]> {
    return this.tailReaders.limitCatchUp(async () => {
      const reader = readAfter(this.log, from);
      const feedCommits: FeedCommit[] = [];
      const stopAt = this.log.js.runtime.monotonicNow() + idleMs;
      try {
        for (
          let bytes = 0;
          reader.head.counter < end.counter && this.log.js.runtime.monotonicNow() < stopAt;
        ) {
          if (this.isStopped()) break;
          for (const commit of await reader.next()) {
            const feedCommit = feedCommitOf(commit);
            if (!feedCommit.feeds.has(this.name)) continue;
            feedCommits.push(feedCommit);
            bytes += feedCommit.bytes;
            if (bytes >= maxBatchBytes) return feedCommits;
          }
        }
        // The empty last item advances the subscriber past the commits that had nothing for its feed.
        return [...feedCommits, { head: reader.head, bytes: 0, feeds: new Map() }];
      } catch (error) {
        const base = hasCode(error, "log_gap") && (await this.log.last())?.marks.base;
        throw base && base.at.counter > reader.head.counter ? feedTrimmed() : error;
      } finally {
        reader.close();
      }
    });
  }

  /**
   * Finds a commit from which to read the events after this sequence number. It searches back from the end in
   * growing steps, so it finds a recent event quickly.
   */
  private async seek(sequence: number): Promise<Head> {
    for (let [end, distance] = [this.last, 16]; sequence > 0 && distance < this.last.seq; distance *= 4) {
      const message = await this.log.js.retry(() =>
        this.log.js.next(this.log.location, this.last.seq - distance),
      );
      const start = headOf(message ? this.verify(message) : origin);
      if (start.counter <= this.base.counter + 1) break;
      let first: Data | undefined;
      for (let head = start; first === undefined && head.counter < end.counter && !this.isStopped(); ) {
        const feedCommits = await this.catchUp(head, end);
        [first] = feedCommits.slice(0, 1).flatMap((feedCommit) => this.eventsIn(feedCommit));
        head = feedCommits.at(-1)?.head ?? head;
      }
      if (first !== undefined && first.sequence <= sequence + 1) return start;
      end = start;
    }
    return this.base;
  }

  /** Loads the commit that a cursor points to, and checks that the cursor belongs to this feed. */
  private async commitAt({ seq, sequence }: FeedCursor): Promise<FeedCommit> {
    const { js, location } = this.log;
    const message = seq === 0 ? undefined : await js.retry(() => js.at(location.stream, seq));
    if (message === undefined && this.base.counter > 0 && seq < this.last.seq) throw feedTrimmed();
    if (seq === 0 && sequence === undefined) return { head: origin, bytes: 0, feeds: new Map() };
    const feedCommit = message?.subject === location.subject ? feedCommitOf(this.verify(message)) : undefined;
    if (
      feedCommit &&
      (sequence === undefined || this.eventsIn(feedCommit).some((e) => e.sequence === sequence))
    ) {
      return feedCommit;
    }
    throw invalidCursor("the cursor is not of this feed");
  }

  private eventsIn({ head: { seq, time }, feeds }: FeedCommit): (Data & FeedMetadata)[] {
    const { actor, schema } = this.source;
    return (feeds.get(this.name) ?? []).map(({ type, v, data }) => {
      const event = schema.parse(actor.vocabulary.upcast(type, v, data));
      return { time, ...event, cursor: formatCursor(this.log.deployment, { seq, sequence: event.sequence }) };
    });
  }

  private verify(message: StoredMessage): Commit {
    return new Chain(this.log.deployment, this.log.partition.name, origin).verifyOne(message);
  }
}
