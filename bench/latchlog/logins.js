// Given to `latchlog serve --actors` by the audit section: commands whose entries have an issuer and a subject.
import { createMachine } from "xstate";
import { z } from "zod";
import { accept, command, defineActor, defineEvents, defineGroup, refuse } from "../../dist/index.js";

const events = defineEvents("login", { Counted: z.object({}) });

const attempt = command.upsert({
  input: z.strictObject({ issuer: z.string(), subject: z.string(), refusal: z.string().optional() }),
  decide: (/** @type {{ status: "known" } | undefined} */ _state, { refusal, ...audit }) =>
    (refusal ? refuse(refusal, "refused") : accept(events.Counted({}))).audited(audit),
});

export const login = defineActor({
  events,
  group: defineGroup({ name: "logins", placement: "sharded" }),
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: { absent: { on: { Counted: "known" } }, known: { on: { Counted: "known" } } },
  }),
  create: { Counted: () => ({}) },
  evolve: { Counted: (state) => state },
  commands: { password: attempt, passkey: attempt, recover: attempt },
});
