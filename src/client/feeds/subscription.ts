import type { z } from "zod";
import { hasCode } from "../../engine/base/errors.js";
import { Chain } from "../../engine/log/chain.js";
import { type Commit, type Head, headOf, origin } from "../../engine/log/commit.js";
import { readDeployment } from "../../engine/log/deployment.js";
import { PartitionLog } from "../../engine/log/partition-log.js";
import type { Actor } from "../../engine/model/actor.js";
import type { StoredMessage } from "../../engine/nats/jetstream.js";
import { type FeedCursor, formatCursor, invalidCursor, parseAfter, trimmed } from "./cursor.js";
import { type FeedCommit, feedCommitOf, feedName, readAfter } from "./feed-commit.js";
import type { SharedTailReaders, TailReader } from "./shared-tail-readers.js";

export interface Numbered {
  readonly sequence: number;
}

/** What a subscriber gets beside an event's own fields. */
export interface FeedMetadata {
  /** In milliseconds since 1970. */
  readonly time: number;
  /** Give it as `after` to go on behind this event. */
  readonly cursor: string;
}

/** One feed of one tenant, and where in it to begin. */
export interface FeedSource<Data extends Numbered> {
  readonly tenant: string;
  readonly actor: Actor;
  readonly key: string;
  readonly schema: z.ZodType<Data>;
  readonly after?: unknown;
}

/** With no events it is a sign of life, which comes at least every few seconds. */
export interface Batch<Event> {
  readonly events: readonly Event[];
  /** Behind all that has been read, other feeds' events included, so that resuming does not read those again. */
  readonly cursor: string;
}

const idleMs = 1000;
/** About the most of the log that one subscriber holds. */
const stepBytes = 1024 * 1024;

/**
 * Reads a feed from the log, only as fast as it is iterated: the log is the buffer. The first batch comes
 * once the starting point has been found good.
 */
export async function* subscribe<Data extends Numbered>(
  tails: SharedTailReaders,
  source: FeedSource<Data>,
  signal: AbortSignal,
): AsyncGenerator<Batch<Data & FeedMetadata>> {
  const { js } = tails;
  const isOver = (): boolean => signal.aborted || tails.isClosed;
  const { partition } = tails.router.addressOf(source.actor, source.tenant, source.key);
  try {
    // The head is asked for first and at once, so that "from now on" is from the moment of subscribing.
    const [message, deployment] = await js.retry(() =>
      Promise.all([js.last(js.names.log(partition)), readDeployment(js)]),
    );
    const log = new PartitionLog(js, deployment, partition);
    yield* new Subscription(tails, source, log, message, isOver).batches();
  } catch (error) {
    if (!isOver()) throw error;
  }
}

class Subscription<Data extends Numbered> {
  private readonly name: string;
  /** The log's last commit at the time of subscribing, and the last before those that it still holds. */
  private readonly last: Head;
  private readonly base: Head;

  constructor(
    private readonly tails: SharedTailReaders,
    private readonly source: FeedSource<Data>,
    private readonly log: PartitionLog,
    lastMessage: StoredMessage | undefined,
    private readonly isOver: () => boolean,
  ) {
    this.name = feedName(source.tenant, source.actor.name, source.key);
    const last = lastMessage && this.checked(lastMessage);
    const base = last?.marks.base?.at ?? origin;
    this.last = headOf(last ?? origin);
    // Stream sequences do not survive a restore.
    this.base = base.log === log.deployment.log ? base : { ...base, seq: 0 };
  }

  async *batches(): AsyncGenerator<Batch<Data & FeedMetadata>> {
    const { deployment } = this.log;
    const after = this.source.after === undefined ? undefined : parseAfter(this.source.after, deployment);
    const first = typeof after === "object" ? await this.passageAt(after) : undefined;
    let head = typeof after === "number" ? await this.seek(after) : (first?.head ?? this.last);
    let given = typeof after === "object" ? after.sequence : after;
    // Until the feed is seen to reach a number that was asked for, that number may be beyond its end.
    let isFound = typeof after !== "number" || after === 0;
    const { tail, leave } = this.tails.join(this.log, this.last);
    try {
      for (let passages = first && given !== undefined ? [first] : []; !this.isOver(); ) {
        head = passages.at(-1)?.head ?? head;
        const events: (Data & FeedMetadata)[] = [];
        for (const event of passages.flatMap((passage) => this.eventsIn(passage))) {
          isFound ||= event.sequence >= (given ?? 0);
          if (given !== undefined && event.sequence <= given) continue;
          if (given !== undefined && event.sequence > given + 1) throw trimmed();
          given = event.sequence;
          events.push(event);
        }
        if (!isFound && head.counter >= this.last.counter) {
          if (this.base.counter === 0) throw invalidCursor(`the feed has not reached ${given}`);
          isFound = true;
        }
        // A cursor cannot name the base, whose commit is gone.
        const isNamed = head.counter > this.base.counter || head.counter === 0;
        if (isFound && isNamed) yield { events, cursor: formatCursor(deployment, { seq: head.seq }) };
        passages = await this.following(head, tail);
      }
    } finally {
      leave();
    }
  }

  private async following(head: Head, tail: TailReader): Promise<FeedCommit[]> {
    const hasNews = (): boolean => head.counter < tail.floor.counter || tail.after(head, 1).length > 0;
    if (!hasNews() && tail.fault === undefined) await tail.grown.wait(idleMs);
    if (head.counter < tail.floor.counter) return this.step(head, tail.floor);
    if (tail.fault && !hasNews()) throw tail.fault;
    return tail.after(head, stepBytes);
  }

  /** Reads some of what lies behind the tail. It keeps no reader while the subscriber takes its time. */
  private step(from: Head, end: Head): Promise<FeedCommit[]> {
    return this.tails.inTurn(async () => {
      const reader = readAfter(this.log, from);
      const passages: FeedCommit[] = [];
      const stopAt = performance.now() + idleMs;
      try {
        for (let bytes = 0; reader.head.counter < end.counter && performance.now() < stopAt; ) {
          if (this.isOver()) break;
          for (const commit of await reader.next()) {
            const passage = feedCommitOf(commit);
            if (!passage.feeds.has(this.name)) continue;
            passages.push(passage);
            bytes += passage.bytes;
            if (bytes >= stepBytes) return passages;
          }
        }
        return [...passages, { head: reader.head, bytes: 0, feeds: new Map() }];
      } catch (error) {
        const base = hasCode(error, "log_gap") && (await this.log.last())?.marks.base;
        throw base && base.at.counter > reader.head.counter ? trimmed() : error;
      } finally {
        reader.close();
      }
    });
  }

  /** A commit before the event with this number. It looks ever further back, so a recent one is found soon. */
  private async seek(sequence: number): Promise<Head> {
    for (let [end, back] = [this.last, 16]; sequence > 0 && back < this.last.seq; back *= 4) {
      const message = await this.log.js.retry(() =>
        this.log.js.next(this.log.location, this.last.seq - back),
      );
      const start = headOf(message ? this.checked(message) : origin);
      if (start.counter <= this.base.counter + 1) break;
      let first: Data | undefined;
      for (let head = start; first === undefined && head.counter < end.counter && !this.isOver(); ) {
        const passages = await this.step(head, end);
        [first] = passages.slice(0, 1).flatMap((passage) => this.eventsIn(passage));
        head = passages.at(-1)?.head ?? head;
      }
      if (first !== undefined && first.sequence <= sequence + 1) return start;
      end = start;
    }
    return this.base;
  }

  private async passageAt({ seq, sequence }: FeedCursor): Promise<FeedCommit> {
    const { js, location: place } = this.log;
    const message = seq === 0 ? undefined : await js.retry(() => js.at(place.stream, seq));
    if (message === undefined && this.base.counter > 0 && seq < this.last.seq) throw trimmed();
    if (seq === 0 && sequence === undefined) return { head: origin, bytes: 0, feeds: new Map() };
    const passage = message?.subject === place.subject ? feedCommitOf(this.checked(message)) : undefined;
    if (passage && (sequence === undefined || this.eventsIn(passage).some((e) => e.sequence === sequence))) {
      return passage;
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

  private checked(message: StoredMessage): Commit {
    return new Chain(this.log.deployment, this.log.partition.name, origin).single(message);
  }
}
