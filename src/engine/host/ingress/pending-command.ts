import type { QueueCursor } from "../../log/commit.js";
import type { Failure, Lane, Reply } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import type { IntakePlace } from "./intake-format.js";
import type { ReplySink } from "./reply-collector.js";

/** The result of a command's prepare step. `dataKeys` are the IDs of the encryption keys that the step created. */
export type Preparation =
  | { readonly kind: "prepared"; readonly value: unknown; readonly dataKeys: readonly string[] }
  | { readonly kind: "failed"; readonly failure: Failure; readonly dataKeys: readonly string[] };

/** A place in a partition's queue. */
export interface QueuePlace extends QueueCursor {
  readonly isLastInMessage: boolean;
}

/** A command that waits at its partition, with everything that the host tracks about it until it is answered. */
export interface PendingCommand {
  /**
   * Undefined if the request was rejected or its message was malformed. Such a request still waits its turn in
   * the queue, so that the queue's cursor moves past it.
   */
  readonly routed: RoutedCommand | undefined;
  readonly lane: Lane | "timer";
  readonly replies: ReplySink | undefined;
  /** The command's place in its message, which is also its place in the reply. */
  readonly index: number;
  readonly bytes: number;
  /** On the monotonic clock. */
  readonly arrivedAt: number;
  /** Set for a queued command. */
  readonly queuePlace?: QueuePlace;
  /** Set for a queued command that was forwarded from the intake. */
  readonly intakePlace?: IntakePlace | undefined;
  /** Set by another partition: decide the command only if this earlier shard generation has its key. */
  readonly lookIn?: number | undefined;
  /** Set by another partition, which is gathering the results of a search from all partitions. */
  readonly partOnly?: boolean | undefined;
  /** Whether an asynchronous step is running for the command. The step fills in one of the fields below. */
  isWaiting?: boolean;
  preparation?: Preparation | undefined;
  /** The reply, if this partition does not decide the command: it was rejected, or another partition decided it. */
  reply?: Reply<object> | undefined;
  /** The current shard generation, once it is known that no earlier generation has the command's key. */
  newKeyIn?: number | undefined;
}

/** A first-in, first-out queue of pending commands that tracks their total size. */
export class CommandQueue {
  bytes = 0;
  private commands: PendingCommand[] = [];
  private first = 0;

  get length(): number {
    return this.commands.length - this.first;
  }

  push(pending: PendingCommand): void {
    this.commands.push(pending);
    this.bytes += pending.bytes;
  }

  peek(): PendingCommand | undefined {
    return this.commands[this.first];
  }

  /** The first `count` commands, which stay in the queue. */
  peekMany(count: number): PendingCommand[] {
    return this.commands.slice(this.first, this.first + count);
  }

  /** Removes the first command, which the caller got from `peek`. */
  remove(first: PendingCommand): void {
    this.bytes -= first.bytes;
    if (++this.first * 2 < this.commands.length) return;
    this.commands = this.commands.slice(this.first);
    this.first = 0;
  }

  takeAll(): PendingCommand[] {
    const commands = this.commands.slice(this.first);
    [this.commands, this.first, this.bytes] = [[], 0, 0];
    return commands;
  }
}
