import type { QueueCursor } from "../../log/commit.js";
import type { Failure, Lane, Reply } from "../../protocol/messages.js";
import type { RoutedCommand } from "../../state/context.js";
import type { IntakePlace } from "./intake-format.js";
import type { AnyReply } from "./reply-collector.js";

/** What came of a command's prepare step. */
export type Preparation = ({ readonly value: unknown } | { readonly failure: Failure }) & {
  /** The IDs of the data keys that it made. */
  readonly made: readonly string[];
};

/** One command on its way through a partition. */
export interface PendingCommand {
  /** A queued message that is junk is still a job, with nothing here, so that the queue moves past it. */
  readonly admitted: RoutedCommand | Failure | undefined;
  readonly lane: Lane | "timer";
  readonly replies: { set(index: number, reply: AnyReply): void } | undefined;
  /** Its place in its message, and so in the reply. */
  readonly index: number;
  readonly bytes: number;
  /** On the monotonic clock. */
  readonly arrivedAt: number;
  /** Its place in the partition's queue, and in the intake if it was forwarded from there. */
  readonly queue?: QueueCursor;
  readonly intake?: IntakePlace | undefined;
  /** Whether it is the last of its queued message. */
  readonly endsMessage?: boolean;
  /** Set by another partition: decide it only if this earlier generation holds its key. */
  readonly lookIn?: number | undefined;
  /** Set by another partition, which is gathering the parts of a search. */
  readonly partOnly?: boolean | undefined;
  /** Whether work off the loop is under way. It fills in one of the fields below. */
  isWaiting?: boolean;
  preparation?: Preparation;
  /** Its outcome, from the partition that turned out to hold its key. */
  reply?: Reply<object>;
  /** The current generation, once no earlier one has been found to hold its key. */
  clearIn?: number;
}

export function routedCommandOf({ admitted }: PendingCommand): RoutedCommand | undefined {
  return admitted === undefined || "error" in admitted ? undefined : admitted;
}

/** A first-in, first-out list that knows what it holds. */
export class CommandQueue {
  bytes = 0;
  private commands: PendingCommand[] = [];
  private first = 0;

  get length(): number {
    return this.commands.length - this.first;
  }

  push(job: PendingCommand): void {
    this.commands.push(job);
    this.bytes += job.bytes;
  }

  peek(offset = 0): PendingCommand | undefined {
    return this.commands[this.first + offset];
  }

  shift(): void {
    this.bytes -= this.peek()?.bytes ?? 0;
    if (++this.first * 2 < this.commands.length) return;
    this.commands = this.commands.slice(this.first);
    this.first = 0;
  }

  takeAll(): PendingCommand[] {
    const jobs = this.commands.slice(this.first);
    [this.commands, this.first, this.bytes] = [[], 0, 0];
    return jobs;
  }
}
