import { hash } from "node:crypto";
import { LatchlogError } from "../../model/errors.js";
import { defineReaction, type Reaction, type ReactionContext } from "../../model/reaction.js";
import { permissionChanges } from "../permission-changes.js";
import { relay } from "../relay.js";
import { revocationFeed } from "../revocation-feed.js";
import { integration } from "./integration.js";
import { type RelayedNotice, webhook } from "./webhook.js";

/** The ID comes of the commit and not of the feed's number, which a restore may give out again. */
function noticeOf(type: string, time: number, data: object, context: ReactionContext): RelayedNotice {
  const id = `msg_${hash("sha256", context.id).slice(0, 32)}`;
  return { id, type, time, data: { tenant: context.tenant, ...data }, order: context.place.order };
}

async function flush(all: readonly RelayedNotice[], context: ReactionContext): Promise<void> {
  // A read leaves no entry, so the log of a tenant that has no integration does not grow.
  const any = await context.send({ actor: integration.name, command: "list", data: { limit: 1 } });
  if (!any.ok) throw new LatchlogError(any.error.code, any.error.message);
  if (Array.isArray(any.result.items) && any.result.items.length === 0) return;
  const { partition } = context.place;
  await relay(
    all,
    (notices) => ({ actor: webhook.name, command: "queue", data: { partition, notices } }),
    context,
  );
}

export const webhookReactions: readonly Reaction[] = [
  defineReaction({
    name: "webhookRevocations",
    actor: revocationFeed,
    on: {
      Published: ({ type, time, ...data }, context) =>
        noticeOf(type, time ?? context.time, { namespace: context.key, ...data }, context),
    },
    flush,
  }),
  defineReaction({
    name: "webhookPermissions",
    actor: permissionChanges,
    on: {
      Published: ({ type, ...data }, context) => noticeOf(`permission.${type}`, context.time, data, context),
    },
    flush,
  }),
  defineReaction({
    name: "eraseWebhookSecrets",
    actor: integration,
    on: { Discarded: ({ secret }, { erase }) => erase(secret) },
  }),
];
