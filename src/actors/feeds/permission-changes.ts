import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { permissionChangesEvents, publishedChange } from "../../events/feeds/feeds.js";
import { actorKey, label, noInput } from "../shared/fields.js";
import { feeds } from "../shared/groups.js";
import { details } from "./feed-fields.js";

const { Published } = permissionChangesEvents;

export interface PermissionChangesState {
  readonly status: "open";
  readonly sequence: number;
}

const lifecycle = createMachine({ initial: "open", states: { open: { on: { Published: "open" } } } });

const publish = command({
  input: z.strictObject({
    type: publishedChange.shape.type,
    subject: actorKey,
    resource: actorKey,
    relation: label,
    details: details.optional(),
  }),
  decide(feed: PermissionChangesState, change) {
    const sequence = feed.sequence + 1;
    return accept(Published({ sequence, ...change }))
      .returning({ sequence })
      .audited({ subject: change.subject });
  },
});

const get = query({ input: noInput, read: ({ sequence }: PermissionChangesState) => ({ sequence }) });

/**
 * A tenant's feed of permission changes, numbered from 1 without gaps. It does not store the permissions
 * themselves.
 */
export const permissionChanges = defineActor({
  events: permissionChangesEvents,
  group: feeds,
  per: "tenant",
  lifecycle,
  initial: { sequence: 0 },
  evolve: { Published: (_: PermissionChangesState, { sequence }) => ({ sequence }) },
  commands: { publish, get },
});
