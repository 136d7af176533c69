import { invariant } from "../../engine/base/errors.js";
import type { LogOrder } from "../../engine/model/reaction.js";
import type { Rows, WritableRows } from "../../engine/model/rows.js";
import type { Attempt, WebhookPayload } from "../../events/webhooks/webhooks.js";
import { authLimits } from "../shared/limits.js";
import type { FeedRange } from "./transport.js";

/** The delivery of one event to one integration. Each integration numbers its deliveries from 1. */
export interface Delivery {
  readonly kind: "delivery";
  readonly number: number;
  readonly notice: WebhookPayload;
  readonly status: "pending" | "delivered" | "abandoned";
  /** The most recent attempts, oldest first. The log has all of them. */
  readonly attempts: readonly Attempt[];
  /** The number of failed attempts since the delivery was queued or last resent. */
  readonly failures: number;
  readonly dueAt?: number | undefined;
  /** The number of the next delivery in the same retry list. See `Summary.lanes`. */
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
  /**
   * For each feed, the log position after which events were skipped because the backlog was full. They are
   * backfilled from the log when there is room.
   */
  readonly leftAfter: Readonly<Record<string, LogOrder>>;
  /** How many times retention removed skipped events before they could be backfilled. */
  readonly gaps: number;
  /**
   * The retry lists: one linked list of pending deliveries for each number of failures. All deliveries in a
   * list have the same retry delay, and jitter keeps their order. The list is therefore ordered by due time
   * without sorting, and each operation takes constant time.
   */
  readonly lanes: Readonly<Record<number, { readonly head: number; readonly tail: number }>>;
}

/** A row of the `webhook` actor. A `heard` row holds the last log position received from one feed. */
export type WebhookRow = Delivery | Summary | { readonly kind: "heard"; readonly order: LogOrder };

type Readable = Pick<Rows<WebhookRow>, "get">;

const empty: Summary = { kind: "summary", last: 0, pending: 0, leftAfter: {}, gaps: 0, lanes: {} };

/** A delivered or abandoned delivery is kept until this many later deliveries have been queued. */
function keptFor(status: Delivery["status"]): number {
  return status === "delivered" ? authLimits.webhookDelivered : authLimits.webhookBacklog;
}

/** Returns the log position of the last event from a feed that was routed to the tenant's integrations. */
export function lastReceivedOf(rows: Readable, feed: string): LogOrder | undefined {
  const row = rows.get(feed);
  return row?.kind === "heard" ? row.order : undefined;
}

/** A read-only view of one integration's deliveries, within the tenant's `webhook` rows. */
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

  /**
   * Whether to backfill skipped events. It waits until the backlog is half empty, so that it reads in large
   * batches.
   */
  get hasRoom(): boolean {
    return this.summary.pending <= authLimits.webhookBacklog / 2;
  }

  lastReceived(feed: string): LogOrder | undefined {
    return lastReceivedOf(this.rows, feed);
  }

  /**
   * Returns the next range of skipped events to backfill, if there is room. It picks the feed that is furthest
   * behind.
   */
  rangeToBackfill(tenant: string): FeedRange | undefined {
    const [oldest] = Object.entries(this.summary.leftAfter).sort(([, a], [, b]) => a[1] - b[1]);
    if (oldest === undefined || !this.hasRoom) return undefined;
    const [feed, after] = oldest;
    return {
      tenant,
      feed,
      after,
      upTo: this.lastReceived(feed) ?? after,
      maxEvents: authLimits.webhookBacklog / 2,
    };
  }

  get(number: number | undefined): Delivery | undefined {
    const row = number === undefined ? undefined : this.rows.get(this.keyOf(number));
    return row?.kind === "delivery" ? row : undefined;
  }

  /** Yields the pending deliveries in order of due time, by merging the retry lists. */
  *pending(): Generator<PendingDelivery> {
    const heads = Object.values(this.summary.lanes).map(({ head }) => this.getPending(head));
    for (;;) {
      const first = heads.sort((a, b) => a.dueAt - b.dueAt).shift();
      if (first === undefined) return;
      yield first;
      if (first.behind !== undefined) heads.push(this.getPending(first.behind));
    }
  }

  /** Returns the latest due time in the retry list for this number of failures. */
  lastDueAt(failures: number): number | undefined {
    return this.get(this.summary.lanes[failures]?.tail)?.dueAt;
  }

  private getPending(number: number): PendingDelivery {
    const delivery = this.get(number);
    invariant(delivery && hasDueTime(delivery), "a retry list holds only pending deliveries");
    return delivery;
  }

  /** Yields the stored deliveries whose numbers are below `before`, newest first. */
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

/** A backlog with the methods that the `webhook` actor uses to apply its events. */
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

  /** Sets the log position after which a feed's events must be backfilled. Undefined means that none remain. */
  setBackfillStart(feed: string, after: LogOrder | undefined, trimmed = false): void {
    const { [feed]: _, ...others } = this.summary.leftAfter;
    const gaps = this.summary.gaps + Number(trimmed);
    this.summarise({ leftAfter: after ? { ...others, [feed]: after } : others, gaps });
  }

  /**
   * Records an attempt. The delivery is always the head of its retry list, because attempts follow the order of
   * `pending`.
   */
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
      // Read the delivery again, because an earlier iteration may have linked a resent delivery after it.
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
