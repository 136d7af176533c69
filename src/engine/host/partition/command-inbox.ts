import type { Subscription } from "@nats-io/transport-node";
import type { Cursor } from "../../log/commit.js";
import { identityOf, natsFailure } from "../../nats/jetstream.js";
import { Reader } from "../../nats/stream-reader.js";
import { Bell, ignore, pause } from "../../base/waiting.js";
import { isAfter } from "../../log/log-writer.js";
import type { Refusal } from "../../model/decision.js";
import { limits } from "../../base/limits.js";
import type { Partition } from "../../routing/layout.js";
import { isFailure } from "../ingress/admit.js";
import { directJobs, queuedJobs } from "../ingress/decode.js";
import { Backlog, type Job } from "../ingress/pending-command.js";
import type { Surroundings } from "../context.js";

const drainMs = 200;
/** The queue is read only this far ahead: the rest is safer, and no slower, in JetStream. */
const readAheadJobs = 4000;
const readAheadBytes = 4 * 1024 * 1024;

/** What a desk needs of its owner. */
interface Clerk {
  /** Jobs that have left the backlogs but still take memory. */
  elsewhere(): { length: number; bytes: number };
  onArrival(): void;
  /** An earlier owner consumed the queue up to here, and stopped before it had trimmed it. */
  onLeftOver(seq: number): void;
  onFailure(error: unknown): void;
}

/** Where a partition's commands arrive, from both lanes, and wait within bounds. */
export class Desk {
  readonly direct = new Backlog();
  readonly queued = new Backlog();
  /** While set, direct commands are turned away with it rather than kept waiting. */
  trouble: string | undefined;
  readonly room = new Bell();
  private readonly calls: Subscription;
  private reader: Reader | undefined;
  private closed = false;

  constructor(
    private readonly host: Surroundings,
    private readonly partition: Partition,
    cursor: Cursor | undefined,
    private readonly clerk: Clerk,
  ) {
    // No queue group: a frozen former owner would go on getting its share of the calls.
    const subject = host.js.names.call("*", partition);
    this.calls = host.js.nats.subscribe(subject, {
      callback: (error, message) => {
        if (error) return clerk.onFailure(natsFailure(error, `subscribe to ${subject}`));
        const refusalOf = (commands: number): Refusal | undefined =>
          this.refusalOf(commands, message.data.length);
        for (const job of directJobs(host, partition, message, refusalOf)) this.receive(job);
        clerk.onArrival();
      },
    });
    this.readQueue(cursor).catch((error: unknown) => this.closed || clerk.onFailure(error));
  }

  /** Messages that the queue was last known to hold beyond those that have been read. */
  get unread(): number {
    return this.reader?.pending ?? 0;
  }

  /** Stops taking commands. Direct ones already on their way are still received. */
  async drain(): Promise<void> {
    this.stopQueue();
    await Promise.race([this.calls.drain().catch(ignore), pause(drainMs)]);
  }

  close(): void {
    this.stopQueue();
    if (!this.host.js.nats.isClosed()) this.calls.unsubscribe();
  }

  private receive(job: Job): void {
    const { admitted } = job;
    if (admitted !== undefined && isFailure(admitted)) job.answer?.set(job.index, admitted);
    else this.direct.push(job);
  }

  private refusalOf(moreJobs: number, moreBytes: number): Refusal | undefined {
    if (this.trouble !== undefined) return { code: "unavailable", message: this.trouble };
    const { length, bytes } = this.clerk.elsewhere();
    const { partitionPendingCommands: mostJobs, partitionPendingBytes: mostBytes } = limits;
    const fits =
      this.direct.length + length + moreJobs <= mostJobs &&
      this.direct.bytes + bytes + moreBytes <= mostBytes;
    if (fits) return undefined;
    return {
      code: "overloaded",
      message: `at most ${mostJobs} commands or ${mostBytes} bytes may wait at this partition`,
    };
  }

  private async readQueue(cursor: Cursor | undefined): Promise<void> {
    const { host, partition, queued } = this;
    const place = host.js.names.queue(partition);
    const stream = identityOf(await host.js.info(place.stream));
    if (this.closed) return;
    // From the cursor's own message, which may have been consumed only in part.
    this.reader = new Reader(host.js, place, cursor?.stream === stream ? cursor.seq - 1 : 0, stream);
    const hasRoom = (): boolean => this.closed || this.hasRoomToRead();
    for (;;) {
      for (const message of await this.reader.next()) {
        if (!hasRoom()) await this.room.until(hasRoom);
        if (this.closed) return;
        const jobs = queuedJobs(host, partition, stream, message);
        // One that was consumed in part is taken whole, because it has yet to have its one reply.
        if (isAfter({ stream, seq: message.seq, index: jobs.length - 1 }, cursor)) {
          for (const job of jobs) queued.push(job);
        } else this.clerk.onLeftOver(message.seq);
        this.clerk.onArrival();
      }
    }
  }

  private hasRoomToRead(): boolean {
    const { length, bytes } = this.clerk.elsewhere();
    const mayHoldMore = length < limits.partitionPendingCommands && bytes < limits.partitionPendingBytes;
    return mayHoldMore && this.queued.length < readAheadJobs && this.queued.bytes < readAheadBytes;
  }

  /** Queued commands that were not decided are the next owner's, which reads them from the cursor. */
  private stopQueue(): void {
    this.closed = true;
    this.reader?.close();
    this.queued.takeAll();
    this.room.ring();
  }
}
