import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, refuse } from "../../engine/model/decision.js";
import { oidcFamilyEvents } from "../../events/oidc/oidc.js";
import { noInput } from "../shared/fields.js";
import { recordStore } from "../shared/groups.js";
import {
  auditAttributesOf,
  hasEnded,
  modelName,
  type OidcFamilyState,
  sessionsByFamily,
  toFoundEntity,
} from "./state.js";

const { Cleared } = oidcFamilyEvents;

const lifecycle = createMachine({
  initial: "absent",
  states: {
    absent: { on: { Extended: "open" } },
    open: { on: { Extended: "open", Cleared: "open", Revoked: "revoked" } },
    revoked: { type: "final" },
  },
});

/** Voids the family's members of one model. The grant stays valid, and a later request may issue new members. */
const clear = command({
  input: z.strictObject({ model: modelName }),
  decide(family: OidcFamilyState, { model }, { key }) {
    const events = family.status === "open" ? [Cleared({ model })] : [];
    return accept(...events).audited(auditAttributesOf({ ...family, model, family: { key } }));
  },
});

/** Finds the family's live session. If concurrent requests each gave the session a new ID, the last one saved wins. */
const findSession = query({
  input: noInput,
  read(family: OidcFamilyState, _, { key, find }) {
    const [latest] = find(sessionsByFamily, key)
      .filter(({ state }) => !hasEnded(state, family))
      .sort((a, b) => b.state.savedAt - a.state.savedAt);
    return latest
      ? toFoundEntity(latest.key, latest.state, family)
      : refuse("not_found", "this session has ended");
  },
});

/**
 * A set of `oidc-provider` entities that end together: a grant and its tokens, or all the IDs of one session.
 * One event ends any number of members, so a revocation stays small however many tokens were issued.
 */
export const oidcFamily = defineActor({
  events: oidcFamilyEvents,
  group: recordStore,
  per: "key",
  voidOnRestore: true,
  lifecycle,
  create: { Extended: (extension) => ({ ...extension, round: 0, cleared: {} }) },
  evolve: {
    Extended: ({ round, cleared }: OidcFamilyState, extension) => ({ ...extension, round, cleared }),
    Cleared(family: OidcFamilyState, { model }) {
      const round = family.round + 1;
      return { ...family, round, cleared: { ...family.cleared, [model]: round } };
    },
  },
  expiresAt: (family) => family.expiresAt,
  commands: { clear, findSession },
});
