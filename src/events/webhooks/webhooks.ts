import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { sealed } from "../../engine/model/vault.js";
import { logOrder } from "../feeds/feeds.js";
import { attachment, strings } from "../shared/fields.js";

const settings = z.object({
  url: z.string(),
  types: strings,
  namespaces: strings,
  retrySeconds: z.array(z.int()).readonly(),
  fingerprint: z.string().optional(),
});

export const integrationEvents = defineEvents("integration", {
  Registered: settings.extend({ secret: sealed }),
  /** Holds only the settings that changed. Null removes the fingerprint. */
  Updated: settings.partial().extend({ fingerprint: z.string().nullish() }),
  Rotated: z.object({ secret: sealed, overlapEndsAt: instant }),
  /** The secret no longer signs webhooks. A reaction erases its data key. */
  Retired: z.object({ secret: sealed }),
  /**
   * `dueAt` is the time of the next delivery batch, if any. `pausedUntil` is set if the endpoint asked for a
   * pause. After a 410 it is the last possible instant, which disables the integration.
   */
  Scheduled: z.object({ dueAt: instant.optional(), pausedUntil: instant.optional() }),
  Removed: z.object({}),
});

/** A feed event in the form that is posted to an endpoint. */
export const webhookPayload = z.object({ id: z.string(), type: z.string(), time: instant, data: attachment });

export type WebhookPayload = Readonly<z.infer<typeof webhookPayload>>;

/** One HTTP request to an endpoint. It has the response's status, or an error if there was no response. */
const attempt = z.object({
  at: instant,
  durationMs: z.int(),
  status: z.int().optional(),
  error: z.string().optional(),
});

export type Attempt = Readonly<z.infer<typeof attempt>>;

export const deliveryStatus = z.enum(["pending", "delivered", "abandoned"]);

export const webhookEvents = defineEvents("webhook", {
  Queued: z.object({
    /** The name of the actor whose feed the events came from. */
    feed: z.string(),
    order: logOrder,
    notices: z.array(webhookPayload),
    /**
     * One route for each integration. `picks` holds the indexes of the `notices` to deliver to it. If its
     * backlog is full, `leftAfter` is the log position after which events must be backfilled later.
     */
    routes: z.array(
      z.object({ integration: z.string(), picks: z.array(z.int()), leftAfter: logOrder.optional() }),
    ),
  }),
  /** Queues events that were backfilled from the feed's log. `leftAfter` is set if more remain to be read. */
  Refilled: z.object({
    integration: z.string(),
    feed: z.string(),
    notices: z.array(webhookPayload),
    leftAfter: logOrder.optional(),
    trimmed: z.boolean(),
  }),
  Attempted: z.object({
    integration: z.string(),
    attempts: z.array(
      z.object({
        number: z.int(),
        id: z.string(),
        attempt,
        outcome: deliveryStatus,
        dueAt: instant.optional(),
      }),
    ),
  }),
  /** Without `number`, this resends every delivery that was abandoned or is waiting for a retry. */
  Resent: z.object({ integration: z.string(), number: z.int().optional() }),
  Cleared: z.object({ integration: z.string() }),
});
