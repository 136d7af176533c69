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
  /** Holds only what changed. Null removes the fingerprint. */
  Updated: settings.partial().extend({ fingerprint: z.string().nullish() }),
  Rotated: z.object({ secret: sealed, overlapEndsAt: instant }),
  /** The secret signs nothing any more, and its data key is to be destroyed. */
  Retired: z.object({ secret: sealed }),
  /** When to deliver next, if anything waits, and until when the endpoint has asked to be left alone. */
  Scheduled: z.object({ dueAt: instant.optional(), pausedUntil: instant.optional() }),
  Removed: z.object({}),
});

/** An event of a feed, as an endpoint is told of it. */
export const webhookPayload = z.object({ id: z.string(), type: z.string(), time: instant, data: attachment });

export type WebhookPayload = Readonly<z.infer<typeof webhookPayload>>;

/** One request: the status of its answer, or why there was none. */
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
    /** The name of the feed's actor. */
    feed: z.string(),
    order: logOrder,
    notices: z.array(webhookPayload),
    /** `picks` are indexes of notices. A full backlog leaves what follows `leftAfter` in the feed's log. */
    routes: z.array(
      z.object({ integration: z.string(), picks: z.array(z.int()), leftAfter: logOrder.optional() }),
    ),
  }),
  /** What was left in the log is queued, up to a new `leftAfter` or to its end. */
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
  /** With no number: all that were abandoned, and all that wait for another attempt. */
  Resent: z.object({ integration: z.string(), number: z.int().optional() }),
  Cleared: z.object({ integration: z.string() }),
});
