import pLimit from "p-limit";
import { authLimits } from "../../actors/shared/limits.js";
import { Condition } from "../../engine/base/condition.js";
import { asError, invariant } from "../../engine/base/errors.js";
import type { Head } from "../../engine/log/commit.js";
import type { LogReader, PartitionLog } from "../../engine/log/partition-log.js";
import type { JetStream } from "../../engine/nats/jetstream.js";
import type { Connection } from "../../engine/protocol/connection.js";
import { Router } from "../../engine/routing/router.js";
import { type FeedCommit, feedCommitOf, readAfter } from "./feed-commit.js";

/** The end of one partition's log, read once for all the subscribers in a process. */
export class TailReader {
  readonly appended: Condition;
  subscribers = 0;
  error: Error | undefined;
  private readonly recent: FeedCommit[] = [];
  private bytes = 0;
  private readonly reader: LogReader;

  constructor(
    log: PartitionLog,
    /** The last commit that is not held here. */
    public floor: Head,
  ) {
    this.appended = new Condition(log.js.runtime);
    this.reader = readAfter(log, floor);
    this.run().catch((error: unknown) => {
      this.error = asError(error);
      this.close();
      this.appended.notifyAll();
    });
  }

  /** The next commits after one that is not below the floor, until they reach `maxBytes`. */
  after({ counter }: Head, maxBytes: number): FeedCommit[] {
    const start = counter - this.floor.counter;
    let end = start;
    for (let bytes = 0; end < this.recent.length && bytes < maxBytes; end++) {
      const feedCommit = this.recent[end];
      invariant(feedCommit, "a subscriber reads the tail only above its floor");
      bytes += feedCommit.bytes;
    }
    return this.recent.slice(start, end);
  }

  close(): void {
    this.reader.close();
  }

  private async run(): Promise<void> {
    for (;;) {
      const feedCommits = (await this.reader.next()).map(feedCommitOf);
      // Before the new ones go in: subscribers that keep up then never fall below the floor.
      let dropped = 0;
      for (const { head, bytes } of this.recent) {
        if (this.bytes <= authLimits.feedTailBytes) break;
        [this.floor, this.bytes] = [head, this.bytes - bytes];
        dropped++;
      }
      this.recent.splice(0, dropped);
      for (const feedCommit of feedCommits) {
        this.recent.push(feedCommit);
        this.bytes += feedCommit.bytes;
      }
      if (feedCommits.length > 0) this.appended.notifyAll();
    }
  }
}

/** What the subscribers of one connection share: the tails, and the turns at reading further back. */
export class SharedTailReaders {
  readonly js: JetStream;
  readonly router: Router;
  /** A reader holds megabytes, and after a restart every subscriber wants one at the same moment. */
  readonly limitCatchUp = pLimit(authLimits.feedCatchUps);
  isClosed = false;
  private readonly tails = new Map<string, TailReader>();

  constructor({ js, deployment }: Connection) {
    this.js = js;
    this.router = new Router(deployment.layout);
  }

  acquire(log: PartitionLog, last: Head): { tail: TailReader; release(): void } {
    const name = log.positionOf(0);
    const existing = this.tails.get(name);
    const tail = existing === undefined || existing.error ? new TailReader(log, last) : existing;
    this.tails.set(name, tail);
    tail.subscribers++;
    const release = (): void => {
      if (--tail.subscribers > 0) return;
      tail.close();
      if (this.tails.get(name) === tail) this.tails.delete(name);
    };
    return { tail, release };
  }

  close(): void {
    this.isClosed = true;
    for (const tail of this.tails.values()) tail.close();
  }
}
