import type { Subscription } from "@nats-io/transport-node";
import { Condition } from "../../base/condition.js";
import { ignore } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { systemRuntime } from "../../base/system-runtime.js";
import type { QueueCursor } from "../../log/commit.js";
import { isAfter } from "../../log/log-writer.js";
import type { Refusal } from "../../model/decision.js";
import { identityOf, natsFailure } from "../../nats/jetstream.js";
import { StreamReader } from "../../nats/stream-reader.js";
import type { Partition } from "../../routing/layout.js";
import type { HostContext } from "../context.js";
import { isFailure } from "../ingress/admit.js";
import { decodeDirect, decodeQueued } from "../ingress/decode.js";
import { CommandQueue, type PendingCommand } from "../ingress/pending-command.js";

const drainMs = 200;
/** The queue is read only this far ahead: the rest is safer, and no slower, in JetStream. */
const readAheadJobs = 4000;
const readAheadBytes = 4 * 1024 * 1024;

/** What a desk needs of its owner. */
interface InboxListener {
  /** Jobs that have left the backlogs but still take memory. */
  elsewhere(): { length: number; bytes: number };
  onArrival(): void;
  /** An earlier owner consumed the queue up to here, and stopped before it had trimmed it. */
  onLeftOver(seq: number): void;
  onFailure(error: unknown): void;
}

/** Where a partition's commands arrive, from both lanes, and wait within bounds. */
export class CommandInbox {
  readonly direct = new CommandQueue();
  readonly queued = new CommandQueue();
  /** While set, direct commands are turned away with it rather than kept waiting. */
  trouble: string | undefined;
  readonly room = new Condition(systemRuntime);
  private readonly calls: Subscription;
  private reader: StreamReader | undefined;
  private closed = false;

  constructor(
    private readonly context: HostContext,
    private readonly partition: Partition,
    cursor: QueueCursor | undefined,
    private readonly listener: InboxListener,
  ) {
    // No queue group: a frozen former owner would go on getting its share of the calls.
    const subject = context.js.names.call("*", partition);
    this.calls = context.js.nats.subscribe(subject, {
      callback: (error, message) => {
        if (error) return listener.onFailure(natsFailure(error, `subscribe to ${subject}`));
        const refusalOf = (commands: number): Refusal | undefined =>
          this.refusalOf(commands, message.data.length);
        for (const pending of decodeDirect(context, partition, message, refusalOf)) this.receive(pending);
        listener.onArrival();
      },
    });
    this.readQueue(cursor).catch((error: unknown) => this.closed || listener.onFailure(error));
  }

  /** Messages that the queue was last known to hold beyond those that have been read. */
  get unread(): number {
    return this.reader?.pending ?? 0;
  }

  /** Stops taking commands. Direct ones already on their way are still received. */
  async drain(): Promise<void> {
    this.stopQueue();
    await Promise.race([this.calls.drain().catch(ignore), systemRuntime.sleep(drainMs)]);
  }

  close(): void {
    this.stopQueue();
    if (!this.context.js.nats.isClosed()) this.calls.unsubscribe();
  }

  private receive(pending: PendingCommand): void {
    const { admitted } = pending;
    if (admitted !== undefined && isFailure(admitted)) pending.replies?.set(pending.index, admitted);
    else this.direct.push(pending);
  }

  private refusalOf(moreJobs: number, moreBytes: number): Refusal | undefined {
    if (this.trouble !== undefined) return { code: "unavailable", message: this.trouble };
    const { length, bytes } = this.listener.elsewhere();
    const { partitionPendingCommands: maxJobs, partitionPendingBytes: maxBytes } = limits;
    const fits =
      this.direct.length + length + moreJobs <= maxJobs && this.direct.bytes + bytes + moreBytes <= maxBytes;
    if (fits) return undefined;
    return {
      code: "overloaded",
      message: `at most ${maxJobs} commands or ${maxBytes} bytes may wait at this partition`,
    };
  }

  private async readQueue(cursor: QueueCursor | undefined): Promise<void> {
    const { context, partition, queued } = this;
    const place = context.js.names.queue(partition);
    const stream = identityOf(await context.js.info(place.stream));
    if (this.closed) return;
    // From the cursor's own message, which may have been consumed only in part.
    this.reader = new StreamReader(context.js, place, cursor?.stream === stream ? cursor.seq - 1 : 0, stream);
    const hasRoom = (): boolean => this.closed || this.hasRoomToRead();
    for (;;) {
      for (const message of await this.reader.next()) {
        if (!hasRoom()) await this.room.until(hasRoom);
        if (this.closed) return;
        const jobs = decodeQueued(context, partition, stream, message);
        // One that was consumed in part is taken whole, because it has yet to have its one reply.
        if (isAfter({ stream, seq: message.seq, index: jobs.length - 1 }, cursor)) {
          for (const pending of jobs) queued.push(pending);
        } else this.listener.onLeftOver(message.seq);
        this.listener.onArrival();
      }
    }
  }

  private hasRoomToRead(): boolean {
    const { length, bytes } = this.listener.elsewhere();
    const mayHoldMore = length < limits.partitionPendingCommands && bytes < limits.partitionPendingBytes;
    return mayHoldMore && this.queued.length < readAheadJobs && this.queued.bytes < readAheadBytes;
  }

  /** Queued commands that were not decided are the next owner's, which reads them from the cursor. */
  private stopQueue(): void {
    this.closed = true;
    this.reader?.close();
    this.queued.takeAll();
    this.room.notifyAll();
  }
}
