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

/**
 * Follows the end of one partition's log, and buffers its latest commits for all of a connection's
 * subscribers.
 */
export class TailReader {
  /** Notified when commits are buffered, or when reading fails. */
  readonly appended: Condition;
  subscribers = 0;
  error: Error | undefined;
  private readonly recent: FeedCommit[] = [];
  private bytes = 0;
  private readonly reader: LogReader;

  constructor(
    log: PartitionLog,
    /**
     * The commit just before the first buffered one. A subscriber that is behind it must read the log itself.
     */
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

  /**
   * Returns the buffered commits after the given one, up to about `maxBytes`. It must not be below `floor`.
   */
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
      // Evict before adding the new commits, so that a subscriber that keeps up never falls below the floor.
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

/**
 * What the feed subscribers of one connection share: one `TailReader` for each partition, and a limit on
 * concurrent catch-up reads.
 */
export class SharedTailReaders {
  readonly js: JetStream;
  readonly router: Router;
  /**
   * Limits concurrent catch-up reads. Each buffers megabytes, and after a restart every subscriber needs one
   * at the same time.
   */
  readonly limitCatchUp = pLimit(authLimits.feedCatchUps);
  isClosed = false;
  private readonly tails = new Map<string, TailReader>();

  constructor({ js, deployment }: Connection) {
    this.js = js;
    this.router = new Router(deployment.layout);
  }

  /** Returns the partition's reader, starting one at `last` if necessary. The last `release` closes it. */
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
