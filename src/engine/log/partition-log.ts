import type { JetStream } from "../nats/jetstream.js";
import { StallTimer } from "../nats/stall-timer.js";
import { StreamReader } from "../nats/stream-reader.js";
import type { StreamSubject } from "../nats/subject-names.js";
import type { Partition } from "../routing/layout.js";
import { Chain } from "./chain.js";
import { type Commit, type Head, origin } from "./commit.js";
import type { Deployment } from "./deployment.js";
import { formatPosition } from "./position.js";

/** One partition's log. Hosts, followers and auditors all read it through here. */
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

  /** The last commit, as the stream's leader has it. */
  async last(): Promise<Commit | undefined> {
    const message = await this.js.last(this.location);
    return message && this.verifier.single(message);
  }

  async at(seq: number): Promise<Commit | undefined> {
    const message = await this.js.at(this.location.stream, seq);
    return message && this.verifier.single(message);
  }

  /** The first commit at or after a sequence of the stream, which other partitions share. */
  async from(seq: number): Promise<Commit | undefined> {
    const message = await this.js.next(this.location, seq);
    return message && this.verifier.single(message);
  }

  /** Reads what follows `head`. Close the reader when done. */
  read(head: Head = origin): LogReader {
    // Stream sequences do not survive a restore.
    const from = head.log === this.deployment.log ? head : { ...head, seq: 0 };
    const reader = new StreamReader(this.js, this.location, from.seq);
    return new LogReader(this, reader, new Chain(this.deployment, this.partition.name, from));
  }

  positionOf(counter: number): string {
    return formatPosition({ log: this.deployment.log, partition: this.partition.name, counter });
  }
}

/** Yields only commits that have been checked, and throws with the position of the first that fails. */
export class LogReader {
  constructor(
    private readonly log: PartitionLog,
    readonly source: StreamReader,
    private readonly chain: Chain,
  ) {}

  get head(): Head {
    return this.chain.head;
  }

  /** The commits that have arrived, waiting a few seconds at most. */
  async next(): Promise<Commit[]> {
    const { chain } = this;
    const commits = chain.fault ? [] : chain.extend(await this.source.next());
    if (commits.length === 0 && chain.fault) throw chain.fault;
    return commits;
  }

  /** Reads until `counter` has been read. The last batch may go beyond it. */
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
