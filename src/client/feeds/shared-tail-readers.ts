import { authLimits } from "../../actors/shared/limits.js";
import { Condition } from "../../engine/base/condition.js";
import { asError } from "../../engine/base/errors.js";
import { systemRuntime } from "../../engine/base/system-runtime.js";
import type { Head } from "../../engine/log/commit.js";
import type { LogReader, PartitionLog } from "../../engine/log/partition-log.js";
import type { JetStream } from "../../engine/nats/jetstream.js";
import type { Connection } from "../../engine/protocol/connection.js";
import { Router } from "../../engine/routing/router.js";
import { type FeedCommit, feedCommitOf, readAfter } from "./feed-commit.js";

/** The end of one partition's log, read once for all the subscribers in a process. */
export class TailReader {
  readonly grown = new Condition(systemRuntime);
  subscribers = 0;
  fault: Error | undefined;
  private readonly recent: FeedCommit[] = [];
  private bytes = 0;
  private readonly reader: LogReader;

  constructor(
    log: PartitionLog,
    /** The last commit that is not held here. */
    public floor: Head,
  ) {
    this.reader = readAfter(log, floor);
    this.run().catch((error: unknown) => {
      this.fault = asError(error);
      this.close();
      this.grown.notifyAll();
    });
  }

  /** The next commits after one that is not below the floor, until they reach `maxBytes`. */
  after({ counter }: Head, maxBytes: number): FeedCommit[] {
    const start = counter - this.floor.counter;
    let end = start;
    for (let bytes = 0; end < this.recent.length && bytes < maxBytes; )
      bytes += this.recent[end++]?.bytes ?? 0;
    return this.recent.slice(start, end);
  }

  close(): void {
    this.reader.close();
  }

  private async run(): Promise<void> {
    for (;;) {
      const passages = (await this.reader.next()).map(feedCommitOf);
      // Before the new ones go in: subscribers that keep up then never fall below the floor.
      let dropped = 0;
      for (const { head, bytes } of this.recent) {
        if (this.bytes <= authLimits.feedTailBytes) break;
        [this.floor, this.bytes] = [head, this.bytes - bytes];
        dropped++;
      }
      this.recent.splice(0, dropped);
      for (const passage of passages) {
        this.recent.push(passage);
        this.bytes += passage.bytes;
      }
      if (passages.length > 0) this.grown.notifyAll();
    }
  }
}

/** What the subscribers of one connection share: the tails, and the turns at reading further back. */
export class SharedTailReaders {
  readonly js: JetStream;
  readonly router: Router;
  isClosed = false;
  private readonly open = new Map<string, TailReader>();
  private reading = 0;
  private readonly waiting: (() => void)[] = [];

  constructor({ js, deployment }: Connection) {
    this.js = js;
    this.router = new Router(deployment.layout);
  }

  join(log: PartitionLog, last: Head): { tail: TailReader; leave(): void } {
    const name = log.positionOf(0);
    const known = this.open.get(name);
    const tail = known === undefined || known.fault ? new TailReader(log, last) : known;
    this.open.set(name, tail);
    tail.subscribers++;
    const leave = (): void => {
      if (--tail.subscribers > 0) return;
      tail.close();
      if (this.open.get(name) === tail) this.open.delete(name);
    };
    return { tail, leave };
  }

  /** A reader holds megabytes, and after a restart every subscriber wants one at the same moment. */
  async inTurn<T>(read: () => Promise<T>): Promise<T> {
    if (this.reading < authLimits.feedCatchUps) this.reading++;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await read();
    } finally {
      const next = this.waiting.shift();
      if (next === undefined) this.reading--;
      else next();
    }
  }

  close(): void {
    this.isClosed = true;
    for (const tail of this.open.values()) tail.close();
  }
}
