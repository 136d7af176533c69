import { createMachine } from "xstate";
import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import type { Found, Rows } from "../../engine/model/rows.js";
import type { Context } from "../../engine/model/types.js";
import {
  type Attempt,
  deliveryStatus,
  type WebhookPayload,
  webhookEvents,
} from "../../events/webhooks/webhooks.js";
import { refuseUnlessReaction, undelivered } from "../feeds/outbox.js";
import { actorKey } from "../shared/fields.js";
import { webhooks } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { Backlog, type Delivery, lastReceivedOf, type WebhookRow, WritableBacklog } from "./backlog.js";
import { isSubscribed, orderedPayload } from "./payloads.js";
import { enable, everyIntegration, type IntegrationState, scheduleDelivery } from "./state.js";

const { Queued, Resent } = webhookEvents;

type Deliveries = Rows<WebhookRow>;

/** A delivery as queries return it. `id` is sent as the `webhook-id` header, and is the same in every attempt. */
export interface WebhookDelivery extends WebhookPayload, Pick<Delivery, "number" | "status" | "dueAt"> {
  readonly attempts: readonly Attempt[];
}

const lifecycle = createMachine({
  initial: "open",
  states: {
    open: { on: { Queued: "open", Refilled: "open", Attempted: "open", Resent: "open", Cleared: "open" } },
  },
});

const queue = command({
  input: z.strictObject({
    feed: z.enum(["revocationFeed", "permissionChanges"]),
    notices: z.array(orderedPayload).max(limits.reactionBatch),
  }),
  decide(rows: Deliveries, { feed, notices: given }, { caller, find, now }) {
    const refusal = refuseUnlessReaction(caller);
    if (refusal) return refusal;
    const unseen = undelivered(given, lastReceivedOf(rows, feed));
    const order = unseen.at(-1)?.order;
    const subscribers = find(everyIntegration, "").filter(({ state }) =>
      unseen.some((each) => isSubscribed(state, each)),
    );
    if (order === undefined || subscribers.length === 0) return accept();
    const routes = subscribers.flatMap(({ key: integration, state }) => {
      const { pending, leftAfter } = new Backlog(rows, integration).summary;
      // Skip an integration that is already behind on this feed. It will backfill these events from the log.
      if (leftAfter[feed]) return [];
      const matching = unseen.flatMap((each, index) => (isSubscribed(state, each) ? index : []));
      const picks = matching.slice(0, Math.max(0, authLimits.webhookBacklog - pending));
      // Find the first event that did not fit in the backlog. Backfilling resumes after the position just
      // before it.
      const firstSkipped = unseen[matching[picks.length] ?? -1]?.order;
      return {
        integration,
        picks,
        leftAfter: firstSkipped && ([firstSkipped[0], firstSkipped[1], firstSkipped[2] - 1] as const),
      };
    });
    return accept(
      Queued({ feed, order, notices: routes.length > 0 ? unseen : [], routes }),
      ...subscribers.flatMap((found) => scheduleDelivery(found, now)),
    );
  },
});

const unknown = refuse("not_found", "no such integration");
const number = z.int().positive();

const list = query({
  input: z.strictObject({
    integration: actorKey,
    status: deliveryStatus.optional(),
    /** The `next` value from the previous page. */
    after: number.optional(),
    limit: z.int().min(1).max(limits.pageItems).default(100),
  }),
  read(rows: Deliveries, { integration, status, after, limit }, context) {
    if (!findIntegration(context, integration)) return unknown;
    const items: WebhookDelivery[] = [];
    let bytes = 0;
    for (const delivery of new Backlog(rows, integration).newestFirst(after)) {
      if (status !== undefined && delivery.status !== status) continue;
      if (items.length === limit || bytes > limits.searchBytes) return { items, next: items.at(-1)?.number };
      const item = describe(delivery);
      items.push(item);
      bytes += Buffer.byteLength(JSON.stringify(item));
    }
    return { items, next: undefined };
  },
});

/**
 * Resends one delivered or abandoned delivery. Without `number`, it resends all that are abandoned or awaiting
 * a retry. It also enables a disabled integration.
 */
const resend = command({
  input: z.strictObject({ integration: actorKey, number: number.optional() }),
  decide(rows: Deliveries, input, context) {
    const found = findIntegration(context, input.integration);
    if (found === undefined) return unknown;
    const backlog = new Backlog(rows, input.integration);
    let resent = 1;
    if (input.number === undefined) {
      const hasFailed = ({ status, dueAt = 0 }: Delivery): boolean =>
        status === "abandoned" || dueAt > context.now;
      resent = [...backlog.newestFirst()].filter(hasFailed).length;
    } else {
      const status = backlog.get(input.number)?.status;
      if (status === undefined) return refuse("not_found", "no such delivery, or it is no longer kept");
      if (status === "pending") return refuse("still_pending", "this delivery has attempts left");
    }
    const events = resent > 0 ? [Resent(input), ...scheduleDelivery(found, context.now)] : [];
    return accept(...events, ...enable(found, context.now)).returning({ resent });
  },
});

/** A tenant's webhook deliveries, with the result of each attempt. */
export const webhook = defineActor({
  events: webhookEvents,
  group: webhooks,
  per: "shard",
  lifecycle,
  evolve: {
    Queued(rows, { feed, order, notices, routes }, { time }) {
      rows.set(feed, { kind: "heard", order });
      for (const { integration, picks, leftAfter } of routes) {
        const backlog = new WritableBacklog(rows, integration);
        for (const picked of picks.flatMap((index) => notices[index] ?? [])) backlog.add(picked, time);
        if (leftAfter) backlog.setBackfillStart(feed, leftAfter);
      }
    },
    Refilled(rows, { integration, feed, notices, leftAfter, trimmed }, { time }) {
      const backlog = new WritableBacklog(rows, integration);
      for (const each of notices) backlog.add(each, time);
      backlog.setBackfillStart(feed, leftAfter, trimmed);
    },
    Attempted(rows, { integration, attempts }) {
      const backlog = new WritableBacklog(rows, integration);
      for (const { number, attempt, outcome, dueAt } of attempts)
        backlog.record(number, attempt, outcome, dueAt);
    },
    Resent(rows, { integration, number }, { time }) {
      const backlog = new WritableBacklog(rows, integration);
      if (number === undefined) backlog.resendFailed(time);
      else backlog.resend(number, time);
    },
    Cleared: (rows, { integration }) => new WritableBacklog(rows, integration).clear(),
  },
  commands: { queue, list, resend },
});

function findIntegration({ find }: Context, id: string): Found<IntegrationState> | undefined {
  return find(everyIntegration, "").find(({ key }) => key === id);
}

function describe({ number, notice: payload, status, dueAt, attempts }: Delivery): WebhookDelivery {
  return { number, ...payload, status, dueAt, attempts };
}
