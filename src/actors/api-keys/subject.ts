import { createMachine } from "xstate";
import { defineActor } from "../../engine/model/actor.js";
import { command } from "../../engine/model/command.js";
import { accept } from "../../engine/model/decision.js";
import { subjectEvents } from "../../events/api-keys/subject.js";
import { noInput } from "../shared/fields.js";
import { access } from "../shared/groups.js";
import { reasonInput } from "../shared/user-search.js";

const { Frozen, Unfrozen } = subjectEvents;

/** Only a frozen subject has a state. */
export interface SubjectState {
  readonly status: "frozen";
  readonly frozenAt: number;
  readonly reason?: string;
}

const lifecycle = createMachine({
  initial: "free",
  states: {
    free: { on: { Frozen: "frozen" } },
    frozen: { on: { Unfrozen: "free" } },
  },
});

const freeze = command.upsert({
  input: reasonInput,
  decide: (frozen: SubjectState | undefined, reason, { key }) =>
    (frozen ? accept() : accept(Frozen(reason))).audited({ subject: key }),
});

const unfreeze = command.upsert({
  input: noInput,
  decide: (frozen: SubjectState | undefined, _, { key }) =>
    (frozen ? accept(Unfrozen({})) : accept()).audited({ subject: key }),
});

/** The `owner` of API keys. While a subject is frozen, all its keys and session tokens fail verification. */
export const subject = defineActor({
  events: subjectEvents,
  group: access,
  per: "key",
  lifecycle,
  create: { Frozen: ({ reason }, { time }) => ({ frozenAt: time, reason }) },
  commands: { freeze, unfreeze },
});
