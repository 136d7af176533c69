import { beforeAll, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  index,
  refuse,
  version,
} from "../../../src/index.js";
import { Scenario } from "../../../src/testing/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats } from "../../support/nats/servers.js";

const events = defineEvents("ticket", { Drawn: z.object({ desk: z.string() }) });
const byDesk = index((state: { desk: string }) => state.desk);
const gate = new EventTarget();

const ticket = defineActor({
  events,
  group: defineGroup({ name: "tickets", placement: "tenant" }),
  per: "key",
  lifecycle: createMachine({ initial: "absent", states: { absent: { on: { Drawn: "drawn" } }, drawn: {} } }),
  create: { Drawn: (drawn) => drawn },
  indexes: { desk: byDesk },
  unaudited: ["closed"],
  commands: {
    draw: command.create({
      input: z.object({ desk: z.string() }),
      prepare: async ({ desk }, { send, find }) => ({
        ahead: find(byDesk, desk).length,
        number: (await send({ actor: "version", command: "next" })).result.version,
      }),
      decide: (input, { prepared }) => accept(events.Drawn(input)).returning(prepared),
    }),
    wait: command.create({
      input: z.object({}),
      alone: true,
      prepare: () => new Promise((opened) => gate.addEventListener("open", opened, { once: true })),
      decide: () => accept(),
    }),
    knock: command.create({
      input: z.object({ subject: z.string().optional() }),
      decide: (who) => (who.subject ? refuse("closed", "").audited(who) : refuse("closed", "")),
    }),
  },
});

let deployment: ReturnType<typeof deploymentOn>;
beforeAll(async () => {
  deployment = deploymentOn((await startTestNats()).url, { actors: [ticket] });
  await deployment.host();
});

test("a prepare step reads its shard, and sends a command in its tenant under the actor's name", async () => {
  const tickets = (await deployment.client({ tenant: "acme" })).actor(ticket);
  await tickets.draw({ desk: "a" }, { correlationId: "first" });
  expect(await tickets.draw({ desk: "a" }, { id: "second" })).toMatchObject({ ahead: 1, number: 2 });
  expect((await deployment.entriesOf("control")).filter(({ tenant }) => tenant === "acme")).toMatchObject([
    { caller: "_actor-ticket", actor: "version", correlationId: "first" },
    { caller: "_actor-ticket", actor: "version", correlationId: "second" },
  ]);
});

test("a prepare step can also read its shard and send a command in a Scenario", async () => {
  const scenario = new Scenario({ actors: [version] });
  await scenario.of(ticket).whenAsync("draw", { desk: "a" });
  (await scenario.of(ticket).whenAsync("draw", { desk: "a" })).thenAccepted({ ahead: 1, number: 2 });
});

test("a command marked `alone` does not block others that are sent at the same time", async () => {
  const tickets = (await deployment.client({ lane: "direct" })).actor(ticket);
  const waiting = tickets.wait();
  expect(await tickets.draw({ desk: "a" }, { timeoutMs: 8000 })).toMatchObject({ ahead: 0 });
  gate.dispatchEvent(new Event("open"));
  await waiting;
});

test("a refusal with an unaudited code is still logged if it calls audited()", () => {
  const scenario = new Scenario();
  scenario.of(ticket).when("knock", {}).when("knock", { subject: "ada" }).thenRefused("closed");
  expect(scenario.entries).toMatchObject([{ audit: { subject: "ada" }, error: { code: "closed" } }]);
});
