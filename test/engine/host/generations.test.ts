import { connect as connectNats } from "nats";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { openConnection } from "../../../src/client/latch.js";
import { resolveSettings } from "../../../src/engine/client/options.js";
import { PartitionRpc } from "../../../src/engine/host/partition-rpc.js";
import { defaultPlan, planSchema } from "../../../src/engine/model/sharding/shard-plan.js";
import {
  accept,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  dpopJti,
  index,
  search,
} from "../../../src/index.js";
import { stateAt } from "../../../src/tools/audit/read/state.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";

const singleStateLifecycle = (event: string) =>
  createMachine({
    initial: "absent",
    states: { absent: { on: { [event]: "there" } }, there: { on: { [event]: "there" } } },
  });

/** The slow prepare steps below wait for this. */
let gate = async (): Promise<unknown> => undefined;

const shardedGroup = defineGroup({ name: "spread", placement: "sharded" });
const ticketEvents = defineEvents("ticket", { Issued: z.object({ user: z.string() }) });
const byUser = index((ticket: { user: string }) => ticket.user);
const ticket = defineActor({
  events: ticketEvents,
  group: shardedGroup,
  per: "key",
  idType: "tkt",
  lifecycle: singleStateLifecycle("Issued"),
  create: { Issued: (issued) => issued },
  indexes: { byUser },
  commands: {
    issue: command.create({
      input: z.object({ user: z.string() }),
      decide: (input, { key }) => accept(ticketEvents.Issued(input)).returning({ id: key }),
    }),
    issueSlowly: command.create({
      input: z.object({}),
      prepare: (_, { key }) => gate().then(() => key),
      decide: (_, { key, prepared }) =>
        accept(ticketEvents.Issued({ user: "ada" })).returning({ id: key, preparedFor: prepared }),
    }),
    list: search({
      input: z.object({ user: z.string() }),
      index: byUser,
      value: ({ user }) => user,
      show: ({ user }) => ({ user }),
    }),
  },
});

const tallyEvents = defineEvents("tally", { Counted: z.object({ count: z.int() }) });
const tally = defineActor({
  events: tallyEvents,
  group: shardedGroup,
  per: "key",
  lifecycle: singleStateLifecycle("Counted"),
  create: { Counted: (counted) => counted },
  evolve: { Counted: (_, counted) => counted },
  commands: {
    add: command.upsert({
      input: z.object({}),
      decide: (state) =>
        accept(tallyEvents.Counted({ count: (state?.count ?? 0) + 1 })).returning({
          count: (state?.count ?? 0) + 1,
        }),
    }),
    restartSlowly: command.upsert({
      input: z.object({}),
      prepare: () => gate(),
      decide: () => accept(tallyEvents.Counted({ count: 100 })),
    }),
  },
});

/** Exposes the topology calls that the sharding actor uses. */
const topologyAdmin = defineActor({
  events: defineEvents("surveyor", {}),
  group: defineGroup({ name: "survey", placement: "tenant" }),
  per: "tenant",
  lifecycle: createMachine({ initial: "idle", states: { idle: {} } }),
  initial: {},
  commands: {
    install: command({
      input: z.object({ group: z.string(), plan: planSchema }),
      prepare: ({ group, plan }, { topology }) => topology.install(group, plan),
      decide: () => accept(),
    }),
    count: command({
      input: z.object({ group: z.string() }),
      prepare: ({ group }, { topology }) => topology.census(group),
      decide: (_state, _input, { prepared }) => accept().returning({ counts: prepared }),
    }),
  },
});

const [first] = defaultPlan(["apac", "enam", "weur"]).generations;
const second = { ...first, generation: 2, shards: 64 };
const third = { ...first, generation: 3, shards: 16, shares: { apac: 70, enam: 10, weur: 20 } };
const plans = [
  { revision: 1, generations: [second, first] },
  { revision: 2, generations: [third, second, first] },
];

let url: string;
beforeAll(async () => {
  url = (await startTestNats()).url;
});

async function start() {
  const deployment = deploymentOn(url, { actors: [ticket, tally, topologyAdmin] });
  const host = await deployment.host();
  // This client never learns of a new shard plan.
  const latch = await deployment.client();
  const install = (group, plan) => latch.actor(topologyAdmin).install({ group, plan });
  return { deployment, host, latch, install };
}

const range = (length: number) => Array.from({ length }, (_, i) => i);
const codeOf = (call: Promise<unknown>) =>
  call.then(
    () => "ok",
    (error) => error.code,
  );

describe.each(["direct", "queued"] as const)("on the %s lane", (lane) => {
  test("a single-use value is accepted only once while the shard plan changes twice", async () => {
    const { deployment, latch, install } = await start();
    await deployment.host();
    const record = (i: number) =>
      codeOf(
        latch.actor(dpopJti).record({ clientId: `app-${i % 40}`, jti: `j-${i}`, ttlSeconds: 60 }, { lane }),
      );
    const outcomes = new Map(range(300).map((i) => [i, [] as string[]]));
    const recordAll = (count: number) =>
      Promise.all(range(count).map(async (i) => outcomes.get(i)?.push(await record(i))));
    await recordAll(50);
    await Promise.all([recordAll(100), install("client-based", plans[0]), recordAll(150)]);
    await Promise.all([recordAll(200), install("client-based", plans[1]), recordAll(250)]);
    await recordAll(300);
    for (const seen of outcomes.values()) expect(seen.filter((code) => code !== "replay")).toEqual(["ok"]);
    const recorded = (await deployment.entriesOf("client-based")).filter(
      ({ events }) => events[0]?.type === "Recorded",
    );
    expect(recorded).toHaveLength(300);
    expect(new Set(recorded.map(({ shard }) => shard?.[0]))).toContain("3");
  });

  test("a key without a self-routing ID stays in the generation that first stored it, even after a restart", async () => {
    const { deployment, host, latch, install } = await start();
    const add = (keys: number) =>
      Promise.all(range(keys).map(async (i) => (await latch.actor(tally, `k-${i}`).add({}, { lane })).count));
    await add(20);
    await install("spread", plans[0]);
    await add(40);
    await host.stop();
    await deployment.host();
    await install("spread", plans[1]);
    expect(await add(60)).toEqual(range(60).map((i) => 3 - Math.floor(i / 20)));
    const { counts } = await latch.actor(topologyAdmin).count({ group: "spread" });
    expect(counts).toEqual(
      [3, 2, 1].map((generation) => ({ actor: "tally", generation, keys: 20, selfRouting: false })),
    );
  });

  test("new IDs use the current generation, old IDs still work, and a paged search finds both", async () => {
    const { latch, install } = await start();
    const issue = () =>
      Promise.all(range(15).map(async () => (await latch.actor(ticket).issue({ user: "ada" }, { lane })).id));
    const before = await issue();
    await install("spread", plans[0]);
    const after = await issue();
    await latch.actor(ticket).issue({ user: "bo" });
    expect(new Set(after.map((id) => id.slice(0, 3)))).toEqual(new Set(["g2:"]));
    for (const id of [...before, ...after])
      expect(await latch.actor(ticket, id).get({}, { lane })).toMatchObject({ user: "ada" });
    const found: string[] = [];
    for (let next: string | undefined = ""; next !== undefined; ) {
      const page = await latch.actor(ticket).list({ user: "ada", limit: 7, after: next }, { lane });
      found.push(...page.items.map(({ id }) => id));
      next = page.next;
    }
    expect(found).toEqual([...before, ...after].sort());
  });
});

test.each([{ lateMs: 1000 }, { lateMs: 60_000, remember: "24h" }])(
  "a command resent after a reshard gets its original outcome, also $lateMs ms late",
  async ({ lateMs, remember }) => {
    const { deployment, install } = await start();
    const nats = await connectNats({ servers: url });
    cleanUp(() => nats.close());
    const batch = range(20).flatMap((i) => [
      { id: `t-${i}`, actor: "ticket", command: "issue", data: { user: "ada" } },
      {
        id: `j-${i}`,
        actor: "dpopJti",
        command: "record",
        data: { clientId: `app-${i}`, jti: "j", ttlSeconds: 60 },
      },
    ]);
    const send = async (deadline?: number) => {
      const body = JSON.stringify(batch.map((command) => ({ ...command, deadline, remember })));
      return (await nats.request(deployment.names.call("admin"), body, { timeout: 20_000 })).json();
    };
    await Promise.all([install("spread", plans[0]), install("client-based", plans[0])]);
    const replies = await send();
    expect(replies).toEqual(batch.map(({ id }) => expect.objectContaining({ id, ok: true })));
    await Promise.all([install("spread", plans[1]), install("client-based", plans[1])]);
    expect(await send(Date.now() - lateMs), "a copy that comes late").toEqual(replies);
    expect(await send()).toEqual(replies);
  },
);

test("a salt spreads one client's keys over the shards, and each jti still maps to one shard", async () => {
  const { deployment, latch, install } = await start();
  await install("client-based", {
    revision: 1,
    generations: [{ ...second, salts: [{ key: "big", salt: "s" }] }, first],
  });
  const recordAll = () =>
    Promise.all(
      range(60).map((i) =>
        codeOf(latch.actor(dpopJti).record({ clientId: "big", jti: `j-${i}`, ttlSeconds: 60 })),
      ),
    );
  expect(new Set(await recordAll())).toEqual(new Set(["ok"]));
  expect(new Set(await recordAll())).toEqual(new Set(["replay"]));
  expect(
    new Set((await deployment.entriesOf("client-based")).map(({ shard }) => shard)).size,
  ).toBeGreaterThan(20);
});

test("an ID of a generation or shard that the plan lacks is refused", async () => {
  const { latch, install } = await start();
  await install("spread", plans[0]);
  const refusalOf = async (key: string) => (await latch.send({ actor: "ticket", key, command: "get" })).error;
  expect(await refusalOf("g3:apac:0:tkt_x")).toMatchObject({
    code: "invalid_key",
    message: expect.stringMatching(/no generation 3/),
  });
  expect(await refusalOf("g2:apac:63:tkt_x")).toMatchObject({
    code: "invalid_key",
    message: expect.stringMatching(/is in weur/),
  });
  expect(await refusalOf("g2:weur:63:tkt_x")).toMatchObject({ code: "not_found" });
});

/** Blocks prepare steps until `open` is called. */
function closeGate() {
  const closed = { arrivals: 0, open: () => {} };
  const opened = new Promise<void>((resolve) => {
    closed.open = resolve;
  });
  gate = () => {
    closed.arrivals++;
    return opened;
  };
  return closed;
}

test("queued commands for one key keep their order when they are forwarded to another partition", async () => {
  const { latch, install } = await start();
  await install("spread", plans[1]);
  const closed = closeGate();
  const keys = range(12).map((i) => latch.actor(tally, `k-${i}`));
  const counts = Promise.all(
    keys.map(async (key) => (await Promise.all([key.restartSlowly(), key.add()]))[1].count),
  );
  await expect.poll(() => closed.arrivals).toBe(keys.length);
  closed.open();
  expect(await counts).toEqual(keys.map(() => 101));
});

test("a queued prepare step starts once its key is known to be new, even if an earlier command still waits", async () => {
  const { latch, install } = await start();
  await install("spread", plans[1]);
  const closed = closeGate();
  // The lookup of each key finishes only after the previous key's prepare step has started.
  const { ask } = PartitionRpc.prototype;
  const spy = vi
    .spyOn(PartitionRpc.prototype, "ask")
    .mockImplementation(async function (partition, id, request) {
      const reply = await ask.call(this, partition, id, request);
      if (request.lookIn === 1)
        await vi.waitUntil(() => closed.arrivals >= Number(request.command.key), 45_000);
      return reply;
    });
  cleanUp(() => spy.mockRestore());
  const sent = range(12).map((i) => latch.actor(tally, String(i)).restartSlowly());
  const outcomes = Promise.all(sent.map(codeOf));
  await expect.poll(() => closed.arrivals).toBe(12);
  closed.open();
  expect(await outcomes).toEqual(Array(12).fill("ok"));
});

test("a prepare result for an ID of the previous generation is not reused for an ID of the new one", async () => {
  const { latch, install } = await start();
  const closed = closeGate();
  const issued = Promise.all(range(12).map(() => latch.actor(ticket).issueSlowly({}, { lane: "direct" })));
  await expect.poll(() => closed.arrivals).toBe(12);
  await install("spread", plans[0]);
  closed.open();
  for (const { id, preparedFor } of await issued) expect(preparedFor).toBe(id);
});

test("an auditor finds a key in whichever generation it was written", async () => {
  const { deployment, latch, install } = await start();
  await install("spread", plans[1]);
  const connection = await openConnection(resolveSettings({ servers: url, namespace: deployment.namespace }));
  cleanUp(() => connection.close());
  for (const key of ["a", "b", "c", "d"]) {
    await latch.actor(tally, key).add();
    const query = { actors: [tally], actor: "tally", tenant: "default", key, at: undefined };
    expect((await stateAt(connection, query, () => {})).state).toMatchObject({ count: 1 });
  }
});
