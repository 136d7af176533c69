import { createMachine } from "xstate";
import { z } from "zod";
import { accept, command, defineActor, defineEvents, defineGroup, query } from "../../../src/index.js";

const lifecycle = createMachine({
  initial: "absent",
  states: { absent: { on: { Put: "held" } }, held: { on: { Put: "held" } } },
});

function textActor(name: string, group, voidOnRestore: boolean) {
  const events = defineEvents(name, { Put: z.object({ text: z.string() }) });
  return defineActor({
    events,
    group,
    per: "key",
    lifecycle,
    voidOnRestore,
    create: { Put: ({ text }) => ({ text }) },
    evolve: { Put: (_, { text }) => ({ text }) },
    commands: {
      put: command.upsert({
        input: z.object({ text: z.string() }),
        decide: (_, { text }) => accept(events.Put({ text })),
      }),
      get: query({ input: z.object({}), read: ({ text }) => ({ text }) }),
    },
  });
}

const notes = defineGroup({ name: "notes", placement: "tenant" });
export const note = textActor("note", notes, false);
export const ticket = textActor("ticket", notes, true);

/** One partition per group, so that a test knows where its commits are. */
export const settings = { actors: [note, ticket], layout: { regions: ["enam"] } };

export const put = (latch, actor: string, key: string, text: string, more = {}) =>
  latch.send({ actor, key, command: "put", data: { text }, ...more }, { lane: "direct" });

export async function get(latch, actor: string, key: string) {
  const reply = await latch.send({ actor, key, command: "get", data: {} }, { lane: "direct" });
  return reply.ok ? reply.result.text : reply.error.code;
}
