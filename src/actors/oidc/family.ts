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

/** Voids the members of one model. The grant stands, and a later request may issue more under it. */
const clear = command({
  input: z.strictObject({ model: modelName }),
  decide(family: OidcFamilyState, { model }, { key }) {
    const events = family.status === "open" ? [Cleared({ model })] : [];
    return accept(...events).audited(auditAttributesOf({ ...family, model, family: { key } }));
  },
});

/** Two requests that give a session a new ID at once leave two. The later one counts. */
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
 * What ends together in `oidc-provider`: a grant and its tokens, or a session under all the IDs that it has
 * had. One event ends any number of members, so no flood of refreshes can make a revocation too large.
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
