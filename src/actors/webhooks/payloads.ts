import { hash } from "node:crypto";
import { z } from "zod";
import type { LogOrder } from "../../engine/model/reaction.js";
import type { EventMetadata } from "../../engine/model/types.js";
import { logOrder, publishedChange } from "../../events/feeds/feeds.js";
import { type WebhookPayload, webhookPayload } from "../../events/webhooks/webhooks.js";
import { builtInRevocationTypes } from "../feeds/built-in-revocations.js";
import { matchesAny } from "../feeds/feed-fields.js";
import type { IntegrationSettings } from "./state.js";

export const orderedPayload = webhookPayload.extend({ order: logOrder });

export type OrderedPayload = z.output<typeof orderedPayload>;

export const publishedEvent = z.looseObject({ type: z.string(), time: z.number().optional() });

/** The payload types that Latchlog itself defines. A publisher of revocations may choose any other. */
export const builtInTypes: readonly string[] = [
  ...builtInRevocationTypes,
  ...publishedChange.shape.type.options.map((type) => `permission.${type}`),
];

/** Converts a feed event to a webhook payload. An empty key means the feed of permission changes. */
export function payloadOf(
  { type, time, ...fields }: z.output<typeof publishedEvent>,
  { tenant, key, time: committedAt }: EventMetadata,
  order: LogOrder,
): OrderedPayload {
  return {
    // Do not derive the ID from the event's sequence number, because a restore can reuse sequence numbers.
    id: `msg_${hash("sha256", JSON.stringify([tenant, committedAt, order])).slice(0, 32)}`,
    type: key === "" ? `permission.${type}` : type,
    time: time ?? committedAt,
    data: key === "" ? { tenant, ...fields } : { tenant, namespace: key, ...fields },
    order,
  };
}

/** Whether an integration subscribes to a payload. A permission change has no namespace, so only `*` matches it. */
export function isSubscribed(
  { types, namespaces }: IntegrationSettings,
  { type, data }: WebhookPayload,
): boolean {
  return matchesAny(types, type) && matchesAny(namespaces, String(data.namespace ?? ""));
}
