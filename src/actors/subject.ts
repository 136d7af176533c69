import { createMachine } from "xstate";
import { z } from "zod";
import { subjectEvents } from "../events/subject.js";
import { defineActor } from "../model/actor.js";
import { command } from "../model/command.js";
import { accept } from "../model/decision.js";
import { label, noInput } from "./fields.js";
import { access } from "./groups.js";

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
  input: z.strictObject({ reason: label.optional() }),
  decide: (frozen: SubjectState | undefined, why) => (frozen ? accept() : accept(Frozen(why))),
});

const unfreeze = command.upsert({
  input: noInput,
  decide: (frozen: SubjectState | undefined) => (frozen ? accept(Unfrozen({})) : accept()),
});

/** The `owner` of API keys. While it is frozen, none of its keys or session tokens verifies. */
export const subject = defineActor({
  events: subjectEvents,
  group: access,
  per: "key",
  lifecycle,
  create: { Frozen: ({ reason }, { time }) => ({ frozenAt: time, reason }) },
  commands: { freeze, unfreeze },
});
