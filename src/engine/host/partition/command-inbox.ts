import type { Subscription } from "@nats-io/transport-node";
import { Condition } from "../../base/condition.js";
import { ignore } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import type { QueueCursor } from "../../log/commit.js";
import { isAfter } from "../../log/log-writer.js";
import type { Refusal } from "../../model/decision.js";
import { identityOf, natsFailure } from "../../nats/jetstream.js";
import { StreamReader } from "../../nats/stream-reader.js";
import type { Partition } from "../../routing/layout.js";
import type { HostContext } from "../context.js";
import { decodeDirect, decodeQueued } from "../ingress/decode.js";
import { CommandQueue } from "../ingress/pending-command.js";

const drainMs = 200;
/** The inbox reads only this far ahead in the partition's queue. The rest stays in JetStream, where it is durable. */
const readAheadCommands = 4000;
const readAheadBytes = 4 * 1024 * 1024;

interface InboxListener {
  /** The commands that have left the inbox but are still unanswered. They count towards its limits. */
  inProgress(): { length: number; bytes: number };
  onArrival(): void;
  /** An earlier owner consumed the queue up to this sequence, but stopped before it had trimmed the queue. */
  onAlreadyConsumed(seq: number): void;
  onFailure(error: unknown): void;
}

/** Receives a partition's commands from both lanes, and holds them in two bounded queues until they are decided. */
export class CommandInbox {
  readonly direct = new CommandQueue();
  readonly queued = new CommandQueue();
  /** While this is set, direct commands are rejected at once as `unavailable`, with this message. */
  unavailableBecause: string | undefined;
  /** Notify this when commands have left the inbox, so that it reads more of the queue. */
  readonly spaceFreed: Condition;
  private readonly subscription: Subscription;
  private reader: StreamReader | undefined;
  private isClosed = false;

  constructor(
    private readonly context: HostContext,
    private readonly partition: Partition,
    cursor: QueueCursor | undefined,
    private readonly listener: InboxListener,
  ) {
    this.spaceFreed = new Condition(context.runtime);
    // This uses no NATS queue group, because a frozen former owner would go on getting a share of the requests.
    const subject = context.js.names.subject("call", "*", partition.receivesFor);
    this.subscription = context.js.nats.subscribe(subject, {
      callback: (error, message) => {
        if (error) return listener.onFailure(natsFailure(error, `subscribe to ${subject}`));
        const checkCapacity = (commands: number): Refusal | undefined =>
          this.checkCapacity(commands, message.data.length);
        for (const pending of decodeDirect(context, partition, message, checkCapacity))
          this.direct.push(pending);
        listener.onArrival();
      },
    });
    Promise.all([context.js.refusals.confirmSubscriptions(), this.readQueue(cursor)]).catch(
      (error: unknown) => this.isClosed || listener.onFailure(error),
    );
  }

  /** How many messages the partition's queue was last known to hold that have not been read yet. */
  get unread(): number {
    return this.reader?.pending ?? 0;
  }

  /** Stops accepting commands. Direct commands that NATS has already sent to this host are still received. */
  async drain(): Promise<void> {
    this.stopReadingQueue();
    await Promise.race([this.subscription.drain().catch(ignore), this.context.runtime.sleep(drainMs)]);
  }

  close(): void {
    this.stopReadingQueue();
    if (!this.context.js.nats.isClosed()) this.subscription.unsubscribe();
  }

  private checkCapacity(moreCommands: number, moreBytes: number): Refusal | undefined {
    if (this.unavailableBecause !== undefined)
      return { code: "unavailable", message: this.unavailableBecause };
    const { length, bytes } = this.listener.inProgress();
    const { partitionPendingCommands: maxCommands, partitionPendingBytes: maxBytes } = limits;
    const fits =
      this.direct.length + length + moreCommands <= maxCommands &&
      this.direct.bytes + bytes + moreBytes <= maxBytes;
    if (fits) return undefined;
    return {
      code: "overloaded",
      message: `at most ${maxCommands} commands or ${maxBytes} bytes may wait at this partition`,
    };
  }

  private async readQueue(cursor: QueueCursor | undefined): Promise<void> {
    const { context, partition } = this;
    const location = context.js.names.queue(partition);
    const stream = identityOf(await context.js.info(location.stream));
    if (this.isClosed) return;
    // Reading starts with the message that the cursor points into, because it may have been consumed only in part.
    this.reader = new StreamReader(
      context.js,
      location,
      cursor?.stream === stream ? cursor.seq - 1 : 0,
      stream,
    );
    const mayContinue = (): boolean => this.isClosed || this.hasRoomToRead();
    for (;;) {
      for (const message of await this.reader.next()) {
        if (!mayContinue()) await this.spaceFreed.until(mayContinue);
        if (this.isClosed) return;
        const commands = decodeQueued(context, partition, stream, message);
        // A partly consumed message is processed whole, because its single reply needs every command's outcome.
        if (isAfter({ stream, seq: message.seq, index: commands.length - 1 }, cursor)) {
          for (const pending of commands) this.queued.push(pending);
        } else this.listener.onAlreadyConsumed(message.seq);
        this.listener.onArrival();
      }
    }
  }

  private hasRoomToRead(): boolean {
    const { length, bytes } = this.listener.inProgress();
    const mayHoldMore = length < limits.partitionPendingCommands && bytes < limits.partitionPendingBytes;
    return mayHoldMore && this.queued.length < readAheadCommands && this.queued.bytes < readAheadBytes;
  }

  /** Drops the queued commands that were not decided. The next owner reads them again, starting from the cursor. */
  private stopReadingQueue(): void {
    this.isClosed = true;
    this.reader?.close();
    this.queued.takeAll();
    this.spaceFreed.notifyAll();
  }
}
