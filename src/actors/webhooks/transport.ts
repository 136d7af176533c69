import type { LogOrder } from "../../engine/model/reaction.js";
import type { Attempt, WebhookPayload } from "../../events/webhooks/webhooks.js";
import type { OrderedPayload } from "./payloads.js";

/**
 * The result of one attempt. `afterMs` counts from the start of the batch, because only the log's clock gives
 * timestamps.
 */
export interface DeliveryOutcome extends Omit<Attempt, "at"> {
  readonly afterMs: number;
  /** How long to send nothing to this endpoint. */
  readonly retryAfterMs?: number | undefined;
}

export interface DeliveryBatch {
  readonly url: string;
  readonly payloads: readonly WebhookPayload[];
  /** Unseals the signing secrets. The current secret comes first. */
  secrets(): Promise<string[]>;
}

/** A range of events that were skipped because a backlog was full. `feed` is the name of the feed's actor. */
export interface FeedRange {
  readonly tenant: string;
  readonly feed: string;
  readonly after: LogOrder;
  readonly upTo: LogOrder;
  readonly maxEvents: number;
}

/** The events that were read from a `FeedRange`. `reached` is the log position where reading stopped. */
export interface Backfill {
  readonly payloads: readonly OrderedPayload[];
  readonly reached: LogOrder;
  /** Whether retention has removed part of the range. */
  readonly trimmed: boolean;
}

/** The I/O that a host does for the integration actor. */
export interface WebhookTransport {
  /** Throws `address_refused` if the URL's host is a forbidden IP address. It does not resolve host names. */
  checkAddress(url: string): void;
  /**
   * Posts the payloads from the first onwards, until the prepare step's time runs out. It returns each one's
   * outcome.
   */
  post(batch: DeliveryBatch): Promise<DeliveryOutcome[]>;
  /** Reads the first events of a range from the log. It returns undefined if the log is unavailable. */
  readRange(range: FeedRange): Promise<Backfill | undefined>;
}

/** The status with which an endpoint says that it wants no more webhooks. */
export const goneStatus = 410;

export function isSuccess(status: number | undefined): boolean {
  return status !== undefined && status >= 200 && status < 300;
}
