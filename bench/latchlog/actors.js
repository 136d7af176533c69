// The file given to `latchlog serve --actors`: the same work as the peers do, as a user would write it.
import { createMachine } from "xstate";
import { z } from "zod";
import { accept, command, defineActor, defineEvents, defineGroup, sha256Hex } from "../../dist/index.js";

/** @typedef {{ status: "live", counter: number, verifier: string }} Token */

const events = defineEvents("token", {
  Issued: z.object({ verifier: sha256Hex }),
  Rotated: z.object({ counter: z.int(), verifier: sha256Hex }),
});

const input = z.strictObject({ verifier: sha256Hex });

export const token = defineActor({
  events,
  group: defineGroup({ name: "bench", placement: "sharded" }),
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: { absent: { on: { Issued: "live" } }, live: { on: { Rotated: "live" } } },
  }),
  create: { Issued: ({ verifier }) => ({ counter: 0, verifier }) },
  evolve: { Rotated: (_token, { counter, verifier }) => ({ counter, verifier }) },
  commands: {
    issue: command.create({ input, decide: (data) => accept(events.Issued(data)) }),
    rotate: command({
      input,
      decide(/** @type {Token} */ state, { verifier }) {
        const counter = state.counter + 1;
        return accept(events.Rotated({ counter, verifier })).returning({ counter });
      },
    }),
  },
});
