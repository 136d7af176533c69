import { invariant } from "../../engine/base/errors.js";
import type { LogOrder } from "../../engine/model/reaction.js";
import type { Rows, WritableRows } from "../../engine/model/rows.js";
import type { Attempt, WebhookPayload } from "../../events/webhooks/webhooks.js";
import { authLimits } from "../shared/limits.js";
import type { FeedRange } from "./transport.js";

/** One event on its way to one integration, which numbers its deliveries from 1. */
export interface Delivery {
  readonly kind: "delivery";
  readonly number: number;
  readonly notice: WebhookPayload;
  readonly status: "pending" | "delivered" | "abandoned";
  /** The latest, oldest first. The log has them all. */
  readonly attempts: readonly Attempt[];
  /** Since it was queued or last resent. */
  readonly failures: number;
  readonly dueAt?: number | undefined;
  /** The next in its lane. */
  readonly behind?: number | undefined;
}

type PendingDelivery = Delivery & { readonly dueAt: number };

function hasDueTime(delivery: Delivery): delivery is PendingDelivery {
  return delivery.dueAt !== undefined;
}

interface Summary {
  readonly kind: "summary";
  readonly last: number;
  readonly pending: number;
  /** For each feed, where the events begin that found the backlog full. The log holds them until there is room. */
  readonly leftAfter: Readonly<Record<string, LogOrder>>;
  /** How often a retention took some of those first. */
  readonly gaps: number;
  /**
   * Pending deliveries, in a linked list for each count of failures. All in one lane wait equally long, so
   * each lane is in order of time without sorting, and a step costs the same however many are pending.
   */
  readonly lanes: Readonly<Record<number, { readonly head: number; readonly tail: number }>>;
}

export type WebhookRow = Delivery | Summary | { readonly kind: "heard"; readonly order: LogOrder };

type Readable = Pick<Rows<WebhookRow>, "get">;

const empty: Summary = { kind: "summary", last: 0, pending: 0, leftAfter: {}, gaps: 0, lanes: {} };

/** A settled delivery is kept until this many later ones have been queued. */
function keptFor(status: Delivery["status"]): number {
  return status === "delivered" ? authLimits.webhookDelivered : authLimits.webhookBacklog;
}

/** The last event of a feed that the tenant's integrations have been offered. */
export function lastReceivedOf(rows: Readable, feed: string): LogOrder | undefined {
  const row = rows.get(feed);
  return row?.kind === "heard" ? row.order : undefined;
}

/** One integration's deliveries, among the rows of its tenant. */
export class Backlog<R extends Readable = Readable> {
  constructor(
    protected readonly rows: R,
    private readonly integration: string,
  ) {}

  get summary(): Summary {
    const row = this.rows.get(this.keyOf(0));
    return row?.kind === "summary" ? row : empty;
  }

  get isBehind(): boolean {
    return Object.keys(this.summary.leftAfter).length > 0;
  }

  /** Whether to fetch more of what was left in the log: by halves, and not for each place that comes free. */
  get hasRoom(): boolean {
    return this.summary.pending <= authLimits.webhookBacklog / 2;
  }

  lastReceived(feed: string): LogOrder | undefined {
    return lastReceivedOf(this.rows, feed);
  }

  /** Of the feeds that it is behind with, the one that has waited longer. */
  rangeToBackfill(tenant: string): FeedRange | undefined {
    const [oldest] = Object.entries(this.summary.leftAfter).sort(([, a], [, b]) => a[1] - b[1]);
    if (oldest === undefined || !this.hasRoom) return undefined;
    const [feed, after] = oldest;
    return {
      tenant,
      feed,
      after,
      upTo: this.lastReceived(feed) ?? after,
      most: authLimits.webhookBacklog / 2,
    };
  }

  get(number: number | undefined): Delivery | undefined {
    const row = number === undefined ? undefined : this.rows.get(this.keyOf(number));
    return row?.kind === "delivery" ? row : undefined;
  }

  /** The pending deliveries, the one that is due first at the front. */
  *pending(): Generator<PendingDelivery> {
    const heads = Object.values(this.summary.lanes).map(({ head }) => this.getPending(head));
    for (;;) {
      const first = heads.sort((a, b) => a.dueAt - b.dueAt).shift();
      if (first === undefined) return;
      yield first;
      if (first.behind !== undefined) heads.push(this.getPending(first.behind));
    }
  }

  private getPending(number: number): PendingDelivery {
    const delivery = this.get(number);
    invariant(delivery && hasDueTime(delivery), "a retry list holds only pending deliveries");
    return delivery;
  }

  /** All that are kept below a number, newest first. */
  *newestFirst(before = Number.POSITIVE_INFINITY): Generator<Delivery> {
    const { last } = this.summary;
    const floor = Math.max(0, last - authLimits.webhookBacklog);
    for (let number = Math.min(last, before - 1); number > floor; number--) {
      const delivery = this.get(number);
      if (delivery !== undefined) yield delivery;
    }
    if (floor === 0) return;
    const older = [...this.pending()].filter(({ number }) => number <= floor && number < before);
    yield* older.sort((a, b) => b.number - a.number);
  }

  /** Row 0 is the summary. */
  protected keyOf(number: number): string {
    return `${number} ${this.integration}`;
  }
}

/** The same, as events change it. */
export class WritableBacklog extends Backlog<WritableRows<WebhookRow>> {
  add(notice: WebhookPayload, time: number): void {
    const number = this.summary.last + 1;
    this.summarise({ last: number });
    this.enqueue({ kind: "delivery", number, notice, status: "pending", attempts: [], failures: 0 }, time);
    for (const status of ["delivered", "abandoned"] as const) {
      const old = this.get(number - keptFor(status));
      if (old?.status === status) this.rows.delete(this.keyOf(old.number));
    }
  }

  setBackfillStart(feed: string, after: LogOrder | undefined, trimmed = false): void {
    const { [feed]: _, ...others } = this.summary.leftAfter;
    const gaps = this.summary.gaps + Number(trimmed);
    this.summarise({ leftAfter: after ? { ...others, [feed]: after } : others, gaps });
  }

  /** The delivery is the head of its lane: attempts are made, and recorded, in the order of `pending`. */
  record(number: number, attempt: Attempt, status: Delivery["status"], dueAt = 0): void {
    const delivery = this.get(number);
    if (delivery === undefined) return;
    const { failures, behind } = delivery;
    const { [failures]: lane, ...others } = this.summary.lanes;
    const lanes =
      lane && behind !== undefined ? { ...others, [failures]: { ...lane, head: behind } } : others;
    this.summarise({ lanes, pending: this.summary.pending - 1 });
    const attempts = [...delivery.attempts, attempt].slice(-authLimits.webhookRetries - 1);
    if (status === "pending") this.enqueue({ ...delivery, attempts, failures: failures + 1 }, dueAt);
    else if (number <= this.summary.last - keptFor(status)) this.rows.delete(this.keyOf(number));
    else this.put({ ...delivery, attempts, status, dueAt: undefined, behind: undefined });
  }

  resend(number: number, time: number): void {
    const delivery = this.get(number);
    if (delivery !== undefined) this.enqueue({ ...delivery, failures: 0 }, time);
  }

  resendFailed(time: number): void {
    for (const delivery of [...this.newestFirst()].reverse()) {
      if (delivery.status === "abandoned") this.resend(delivery.number, time);
      // Read again: a resend may have been linked behind it since.
      else if ((delivery.dueAt ?? 0) > time)
        this.put({ ...delivery, ...this.get(delivery.number), dueAt: time });
    }
  }

  clear(): void {
    for (const { number } of [...this.newestFirst(), { number: 0 }]) this.rows.delete(this.keyOf(number));
  }

  private enqueue(delivery: Delivery, dueAt: number): void {
    const { number, failures } = delivery;
    const { lanes, pending } = this.summary;
    const tail = this.get(lanes[failures]?.tail);
    if (tail !== undefined) this.put({ ...tail, behind: number });
    this.put({ ...delivery, status: "pending", dueAt, behind: undefined });
    const lane = { head: lanes[failures]?.head ?? number, tail: number };
    this.summarise({ lanes: { ...lanes, [failures]: lane }, pending: pending + 1 });
  }

  private put(delivery: Delivery): void {
    this.rows.set(this.keyOf(delivery.number), delivery);
  }

  private summarise(changes: Partial<Summary>): void {
    this.rows.set(this.keyOf(0), { ...this.summary, ...changes });
  }
}
