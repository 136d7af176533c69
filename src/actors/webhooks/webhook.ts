import { createMachine } from "xstate";
import { z } from "zod";
import { logOrder } from "../../events/feeds.js";
import { type Attempt, deliveryStatus, type Notice, notice, webhookEvents } from "../../events/webhooks.js";
import { defineActor } from "../../model/actor.js";
import { type Context, command, query } from "../../model/command.js";
import { accept, refuse } from "../../model/decision.js";
import { limits } from "../../model/limits.js";
import type { Found, Rows } from "../../model/shard.js";
import { matchesAny } from "../feed-fields.js";
import { actorKey, label } from "../fields.js";
import { webhooks } from "../groups.js";
import { unheard, unlessReaction } from "../relay.js";
import { Backlog, type Delivery, type WebhookRow, WritableBacklog } from "./backlog.js";
import { everyIntegration, type IntegrationState, wake } from "./state.js";

const { Queued, Resent } = webhookEvents;

type Deliveries = Rows<WebhookRow>;

/** A delivery as it is shown. `id` is its `webhook-id`, which is the same at every attempt. */
export interface WebhookDelivery extends Notice, Pick<Delivery, "number" | "status" | "dueAt"> {
  readonly attempts: readonly Attempt[];
}

const lifecycle = createMachine({
  initial: "open",
  states: { open: { on: { Queued: "open", Attempted: "open", Resent: "open", Cleared: "open" } } },
});

const relayed = notice.extend({ order: logOrder });

export type RelayedNotice = z.output<typeof relayed>;

const queue = command({
  input: z.strictObject({ partition: label, notices: z.array(relayed).max(limits.reactionBatch) }),
  decide(rows: Deliveries, { partition, notices: given }, { caller, find, now }) {
    const refusal = unlessReaction(caller);
    if (refusal) return refusal;
    const source = `${caller} ${partition}`;
    const heard = rows.get(source);
    const news = unheard(given, heard?.kind === "heard" ? heard.order : undefined);
    const routes = find(everyIntegration, "").flatMap((found) => {
      const wanted = news.flatMap((each, index) => (wants(found.state, each) ? index : []));
      const room = Math.max(0, limits.webhookBacklog - new Backlog(rows, found.key).summary.pending);
      const picks = wanted.slice(0, room);
      return wanted.length === 0
        ? []
        : { found, integration: found.key, picks, missed: wanted.length - picks.length };
    });
    const order = news.at(-1)?.order;
    if (order === undefined || routes.length === 0) return accept();
    return accept(
      Queued({ source, order, notices: news, routes }),
      ...routes.flatMap(({ found, picks }) => (picks.length > 0 ? wake(found, now) : [])),
    );
  },
});

const unknown = refuse("not_found", "no such integration");
const number = z.int().positive();

const list = query({
  input: z.strictObject({
    integration: actorKey,
    status: deliveryStatus.optional(),
    /** The `next` of the page before. */
    before: number.optional(),
    limit: z.int().min(1).max(limits.pageItems).default(100),
  }),
  read(rows: Deliveries, { integration, status, before, limit }, context) {
    if (!findIntegration(context, integration)) return unknown;
    const items: WebhookDelivery[] = [];
    let bytes = 0;
    for (const delivery of new Backlog(rows, integration).newestFirst(before)) {
      if (status !== undefined && delivery.status !== status) continue;
      if (items.length === limit || bytes > limits.searchBytes) return { items, next: items.at(-1)?.number };
      const item = describe(delivery);
      items.push(item);
      bytes += Buffer.byteLength(JSON.stringify(item));
    }
    return { items, next: undefined };
  },
});

/** One settled delivery or, with no number, all that have failed: abandoned ones, and those that wait to retry. */
const resend = command({
  input: z.strictObject({ integration: actorKey, number: number.optional() }),
  decide(rows: Deliveries, asked, context) {
    const found = findIntegration(context, asked.integration);
    if (found === undefined) return unknown;
    const backlog = new Backlog(rows, asked.integration);
    let resent = 1;
    if (asked.number === undefined) {
      const hasFailed = ({ status, dueAt = 0 }: Delivery): boolean =>
        status === "abandoned" || dueAt > context.now;
      resent = [...backlog.newestFirst()].filter(hasFailed).length;
    } else {
      const status = backlog.get(asked.number)?.status;
      if (status === undefined) return refuse("not_found", "no such delivery, or it is no longer kept");
      if (status === "pending") return refuse("still_pending", "this delivery has attempts left");
    }
    return accept(...(resent > 0 ? [Resent(asked), ...wake(found, context.now)] : [])).returning({ resent });
  },
});

/** A tenant's deliveries to its integrations, and what came of each attempt. */
export const webhook = defineActor({
  events: webhookEvents,
  group: webhooks,
  per: "shard",
  lifecycle,
  evolve: {
    Queued(rows, { source, order, notices, routes }, { time }) {
      rows.set(source, { kind: "heard", order });
      for (const { integration, picks, missed } of routes) {
        const backlog = new WritableBacklog(rows, integration);
        for (const picked of picks.flatMap((index) => notices[index] ?? [])) backlog.add(picked, time);
        if (missed > 0) backlog.miss(missed);
      }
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

/** A permission change has no namespace, so only `*` takes it in. */
function wants({ types, namespaces }: IntegrationState, { type, data }: Notice): boolean {
  return matchesAny(types, type) && matchesAny(namespaces, String(data.namespace ?? ""));
}

function describe({ number, notice: told, status, dueAt, attempts }: Delivery): WebhookDelivery {
  return { number, ...told, status, dueAt, attempts };
}
