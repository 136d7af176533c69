import type { Cursor } from "../../log/commit.js";
import type { Order } from "../../state/context.js";
import type { Failure, Lane, Reply } from "../../protocol/messages.js";
import type { AnyReply } from "./reply-collector.js";
import type { IntakePlace } from "./intake-format.js";

/** What came of a command's prepare step. */
export type Preparation = ({ readonly value: unknown } | { readonly failure: Failure }) & {
  /** The IDs of the data keys that it made. */
  readonly made: readonly string[];
};

/** One command on its way through a partition. */
export interface Job {
  /** A queued message that is junk is still a job, with nothing here, so that the queue moves past it. */
  readonly admitted: Order | Failure | undefined;
  readonly lane: Lane | "timer";
  readonly answer: { set(index: number, reply: AnyReply): void } | undefined;
  /** Its place in its message, and so in the reply. */
  readonly index: number;
  readonly bytes: number;
  /** On the monotonic clock. */
  readonly arrivedAt: number;
  /** Its place in the partition's queue, and in the intake if it was forwarded from there. */
  readonly queue?: Cursor;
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

export function orderOf({ admitted }: Job): Order | undefined {
  return admitted === undefined || "error" in admitted ? undefined : admitted;
}

/** A first-in, first-out list that knows what it holds. */
export class Backlog {
  bytes = 0;
  private jobs: Job[] = [];
  private first = 0;

  get length(): number {
    return this.jobs.length - this.first;
  }

  push(job: Job): void {
    this.jobs.push(job);
    this.bytes += job.bytes;
  }

  peek(offset = 0): Job | undefined {
    return this.jobs[this.first + offset];
  }

  shift(): void {
    this.bytes -= this.peek()?.bytes ?? 0;
    if (++this.first * 2 < this.jobs.length) return;
    this.jobs = this.jobs.slice(this.first);
    this.first = 0;
  }

  takeAll(): Job[] {
    const jobs = this.jobs.slice(this.first);
    [this.jobs, this.first, this.bytes] = [[], 0, 0];
    return jobs;
  }
}
