import { createMachine } from "xstate";
import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, type Decision, refuse } from "../../engine/model/decision.js";
import { to } from "../../engine/model/events.js";
import type { LogOrder } from "../../engine/model/reaction.js";
import { logOrder, publishedRevocation, revocationFeedEvents } from "../../events/feeds/feeds.js";
import { actorKey, label, noInput } from "../shared/fields.js";
import { feeds } from "../shared/groups.js";
import { authLimits } from "../shared/limits.js";
import { details, eventType } from "./feed-fields.js";
import { refuseUnlessReaction, undelivered } from "./outbox.js";

const { Opened, Published, Relayed } = revocationFeedEvents;

/** The feed of Latchlog's own revocations, in each tenant. No service can publish to it. */
export const ownNamespace = "latchlog";

/** The events are in the log, and subscribers read them there. */
export interface RevocationFeedState {
  readonly status: "open";
  readonly sequence: number;
  /** How far each reaction has got in each partition. */
  readonly relayed?: Readonly<Record<string, LogOrder>>;
}

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Opened: "open", Published: "open" } },
    open: { on: { Published: "open", Relayed: "open" } },
  },
});

const publish = command.upsert({
  input: z.strictObject({
    type: eventType,
    subject: actorKey,
    reason: label.optional(),
    details: details.optional(),
  }),
  decide(
    feed: RevocationFeedState | undefined,
    revocation,
    { key, stateOf },
  ): Decision<{ sequence: number }> {
    if (key === ownNamespace) {
      return refuse("invalid_key", `key: "${ownNamespace}" is Latchlog's own feed; choose another namespace`);
    }
    const sequence = (feed?.sequence ?? 0) + 1;
    // Latchlog's own feed gets its key first, so that `mostKeys` can never keep a revocation out of it.
    const isFirst = feed === undefined && stateOf(revocationFeed, ownNamespace) === undefined;
    return accept(...(isFirst ? [to(ownNamespace, Opened({}))] : []), Published({ sequence, ...revocation }))
      .returning({ sequence })
      .audited({ subject: revocation.subject });
  },
});

const relayed = publishedRevocation.omit({ sequence: true }).extend({ order: logOrder });

export type RelayedRevocation = z.output<typeof relayed>;

const relay = command.upsert({
  input: z.strictObject({ partition: label, revocations: z.array(relayed).max(limits.reactionBatch) }),
  decide(feed: RevocationFeedState | undefined, { partition, revocations }, { caller }) {
    const refusal = refuseUnlessReaction(caller);
    if (refusal) return refusal;
    const source = `${caller} ${partition}`;
    const unseen = undelivered(revocations, feed?.relayed?.[source]);
    const last = unseen.at(-1);
    if (last === undefined) return accept();
    const first = (feed?.sequence ?? 0) + 1;
    return accept(
      ...unseen.map(({ order: _, ...revocation }, index) =>
        Published({ sequence: first + index, ...revocation }),
      ),
      Relayed({ source, order: last.order }),
    );
  },
});

const get = query({ input: noInput, read: ({ sequence }: RevocationFeedState) => ({ sequence }) });

/** What has been revoked in one namespace, numbered from 1 without gaps. The key is the namespace. */
export const revocationFeed = defineActor({
  events: revocationFeedEvents,
  group: feeds,
  per: "key",
  mostKeys: authLimits.feedNamespaces,
  lifecycle,
  create: { Opened: () => ({ sequence: 0 }), Published: ({ sequence }) => ({ sequence }) },
  evolve: {
    Published: (feed: RevocationFeedState, { sequence }) => ({ ...feed, sequence }),
    Relayed: (feed, { source, order }) => ({ ...feed, relayed: { ...feed.relayed, [source]: order } }),
  },
  commands: { publish, relay, get },
});
