import { createMachine } from "xstate";
import { z } from "zod";
import { accept, command, defineActor, defineEvents, defineGroup, refuse } from "../../../src/index.js";
import { type ServeOptions, serve } from "../../../src/server/index.js";
import { callCli } from "../../support/cli.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp } from "../../support/nats/servers.js";

const events = defineEvents("door", { Opened: z.object({}) });

/** A sample actor whose entries have whatever audit attributes and outcome the caller asks for. */
export const door = defineActor({
  events,
  group: defineGroup({ name: "doors", placement: "tenant" }),
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: { absent: { on: { Opened: "open" } }, open: { on: { Opened: "open" } } },
  }),
  create: { Opened: () => ({}) },
  evolve: { Opened: (state) => state },
  commands: {
    open: command.upsert({
      input: z.looseObject({ refusal: z.string().optional() }),
      decide: (_, { refusal, ...audit }) =>
        (refusal ? refuse(refusal, "as asked") : accept(events.Opened({}))).audited(audit),
    }),
  },
});

const adminToken = "the-admin-token";

/** Returns a deployment with one partition per group. `start` runs a full server, including HTTP. */
export function auditFixtureOn(servers: string, settings: ServeOptions = {}) {
  const deployment = deploymentOn(servers, { actors: [door], namespace: settings.namespace });
  const { namespace, masterKey, logged } = deployment;

  async function start(more: ServeOptions = {}) {
    const record = (fields: object, message: string) => logged.push({ level: "warn", message, ...fields });
    const server = await serve({
      nats: { servers },
      layout: { regions: ["enam"] },
      actors: [door],
      logger: { info() {}, warn: record, error: record },
      ...{ namespace, masterKey, adminToken, ...settings, ...more },
    });
    cleanUp(server.stop);
    async function get(query: string | Record<string, unknown> = "", path = "/admin/audit") {
      const search = typeof query === "string" ? query : new URLSearchParams(query as Record<string, string>);
      const headers = { authorization: `Bearer ${adminToken}` };
      const response = await fetch(`${server.httpUrl}${path}?${search}`, { headers });
      return { status: response.status, ...(await response.json()) };
    }
    return { ...server, get };
  }

  const audit = (...args: string[]) =>
    callCli(["audit", ...args, "--servers", servers, "--namespace", namespace]);
  return { ...deployment, start, audit };
}

/** Resolves to the reply, even if it is a refusal. */
export const open = (latch, data = {}, envelope = {}) =>
  latch.send({ actor: "door", key: "front", command: "open", data, ...envelope });
