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

/** The namespace of each tenant's feed of Latchlog's own revocations. Services cannot publish to it. */
export const builtInNamespace = "latchlog";

/** The state holds no events. Subscribers read them from the log. */
export interface RevocationFeedState {
  readonly status: "open";
  readonly sequence: number;
  /** The last log position received from each source. A source is one reaction in one partition. */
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
    if (key === builtInNamespace) {
      return refuse(
        "invalid_key",
        `key: "${builtInNamespace}" is Latchlog's own feed; choose another namespace`,
      );
    }
    const sequence = (feed?.sequence ?? 0) + 1;
    // Open Latchlog's own feed before any other, so that the `mostKeys` quota can never block a revocation from
    // it.
    const isFirst = feed === undefined && stateOf(revocationFeed, builtInNamespace) === undefined;
    return accept(
      ...(isFirst ? [to(builtInNamespace, Opened({}))] : []),
      Published({ sequence, ...revocation }),
    )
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

/** A feed of one namespace's revocations, numbered from 1 without gaps. The key is the namespace. */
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
