import { resultOf } from "../../engine/model/decision.js";
import { defineReaction, type Reaction, type ReactionContext } from "../../engine/model/reaction.js";
import { sendOutbox } from "../feeds/outbox.js";
import { permissionChanges } from "../feeds/permission-changes.js";
import { revocationFeed } from "../feeds/revocation-feed.js";
import { integration } from "./integration.js";
import { type OrderedPayload, payloadOf } from "./payloads.js";
import { webhook } from "./webhook.js";

function queueReaction(name: string, actor: typeof revocationFeed | typeof permissionChanges): Reaction {
  const to = { actor: webhook.name, command: "queue" };
  return defineReaction({
    name,
    actor,
    on: { Published: (data, context) => payloadOf(data, context, context.place.order) },
    async flush(all: readonly OrderedPayload[], context) {
      if (!(await hasIntegration(context))) return;
      await sendOutbox(all, (notices) => ({ ...to, data: { feed: actor.name, notices } }), context);
    },
  });
}

/** Checks with a query, which is not logged, so that the log does not grow for a tenant with no integrations. */
async function hasIntegration({ send }: ReactionContext): Promise<boolean> {
  const { items } = resultOf(await send({ actor: integration.name, command: "list", data: { limit: 1 } }));
  return Array.isArray(items) && items.length > 0;
}

/** The reactions that queue feed events for delivery, and erase retired signing secrets. */
export const webhookReactions: readonly Reaction[] = [
  queueReaction("webhookRevocations", revocationFeed),
  queueReaction("webhookPermissions", permissionChanges),
  defineReaction({
    name: "eraseWebhookSecrets",
    actor: integration,
    on: { Retired: ({ secret }, { erase }) => erase(secret) },
  }),
];
