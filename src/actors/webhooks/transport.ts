import type { LogOrder } from "../../engine/model/reaction.js";
import type { Attempt, WebhookPayload } from "../../events/webhooks/webhooks.js";
import type { OrderedPayload } from "./payloads.js";

/** An attempt, timed from the start of its round: only the log's clock is trusted for the time of day. */
export interface DeliveryOutcome extends Omit<Attempt, "at"> {
  readonly afterMs: number;
  readonly retryAfterMs?: number | undefined;
}

export interface DeliveryBatch {
  readonly url: string;
  readonly notices: readonly WebhookPayload[];
  /** The first is the current one. */
  secrets(): Promise<string[]>;
}

/** Events that a full backlog has left in the log. `feed` is their actor's name. */
export interface FeedRange {
  readonly tenant: string;
  readonly feed: string;
  readonly after: LogOrder;
  readonly upTo: LogOrder;
  readonly most: number;
}

export interface Backfill {
  readonly notices: readonly OrderedPayload[];
  readonly reached: LogOrder;
  /** Whether a retention has taken some of the stretch. */
  readonly trimmed: boolean;
}

/** The I/O that a host does for the integration actor. */
export interface WebhookTransport {
  /** Throws `address_refused` for a URL that is an address which may not be dialled. It looks up no name. */
  vet(url: string): void;
  /** Posts as many of the first notices as a prepare step has time for, and says what came of each. */
  post(batch: DeliveryBatch): Promise<DeliveryOutcome[]>;
  /** Reads the start of a stretch. It gives nothing if the log cannot be read just now. */
  reread(range: FeedRange): Promise<Backfill | undefined>;
}

export function isSuccess(status: number | undefined): boolean {
  return status !== undefined && status >= 200 && status < 300;
}
