import type { JetStream } from "../nats/jetstream.js";
import { StallTimer } from "../nats/stall-timer.js";
import { StreamReader } from "../nats/stream-reader.js";
import type { StreamSubject } from "../nats/subject-names.js";
import type { Partition } from "../routing/layout.js";
import { Chain } from "./chain.js";
import { type Commit, type Head, origin } from "./commit.js";
import type { Deployment } from "./deployment.js";
import { formatPosition } from "./position.js";

/** Read access to one partition's log, for hosts, followers and audit tools. It verifies every commit it returns. */
export class PartitionLog {
  readonly location: StreamSubject;
  private readonly verifier: Chain;

  constructor(
    readonly js: JetStream,
    readonly deployment: Deployment,
    readonly partition: Partition,
  ) {
    this.location = js.names.log(partition);
    this.verifier = new Chain(deployment, partition.name, origin);
  }

  /** Reads the last commit from the stream's leader. */
  async last(): Promise<Commit | undefined> {
    const message = await this.js.last(this.location);
    return message && this.verifier.verifyOne(message);
  }

  async at(seq: number): Promise<Commit | undefined> {
    const message = await this.js.at(this.location.stream, seq);
    return message && this.verifier.verifyOne(message);
  }

  /** Reads this partition's first commit at or after `seq`. Partitions share a stream, so sequences have gaps. */
  async from(seq: number): Promise<Commit | undefined> {
    const message = await this.js.next(this.location, seq);
    return message && this.verifier.verifyOne(message);
  }

  /** Opens a reader of the commits after `head`. The caller must close it. */
  read(head: Head = origin): LogReader {
    // A restore changes the stream sequences. If `head` is from before a restore, read from the start.
    const from = head.log === this.deployment.log ? head : { ...head, seq: 0 };
    const reader = new StreamReader(this.js, this.location, from.seq);
    return new LogReader(this, reader, new Chain(this.deployment, this.partition.name, from));
  }

  positionOf(counter: number): string {
    return formatPosition({ log: this.deployment.log, partition: this.partition.name, counter });
  }
}

/** Reads a log in order and verifies its hash chain. At the first invalid commit, it throws with that position. */
export class LogReader {
  constructor(
    private readonly log: PartitionLog,
    readonly source: StreamReader,
    private readonly chain: Chain,
  ) {}

  get head(): Head {
    return this.chain.head;
  }

  /** Returns the commits that have arrived, and waits a few seconds at most. */
  async next(): Promise<Commit[]> {
    const { chain } = this;
    const commits = chain.error ? [] : chain.extend(await this.source.next());
    if (commits.length === 0 && chain.error) throw chain.error;
    return commits;
  }

  /** Yields batches until the commit with this counter has been read. The last batch may include later commits. */
  async *upTo(counter: number): AsyncGenerator<Commit[]> {
    const stallTimer = new StallTimer(this.log.js.runtime, this.source);
    while (this.head.counter < counter) {
      const commits = await this.next();
      if (commits.length > 0) {
        yield commits;
        stallTimer.reset();
      } else {
        stallTimer.throwIfStalled(`the log cannot be read past ${this.log.positionOf(this.head.counter)}`);
      }
    }
  }

  close(): void {
    this.source.close();
  }
}
