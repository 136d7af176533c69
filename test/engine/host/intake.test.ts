import { beforeAll, expect, test, vi } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { changeSharding } from "../../../src/client/sharding/sharding.js";
import { PartitionRpc } from "../../../src/engine/host/partition-rpc.js";
import { identityOf } from "../../../src/engine/nats/jetstream.js";
import { defaultLayout } from "../../../src/engine/routing/layout.js";
import { Router } from "../../../src/engine/routing/router.js";
import { tokenRevocation } from "../../../src/index.js";
import { deploymentOn, regional } from "../../support/deployment.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { hostClock, minuteMs, plainClient, range } from "./fixtures.js";

let server: NatsNode;
beforeAll(async () => {
  server = await startTestNats();
});

const group = tokenRevocation.group.name;
const jtis = range(100).map((n) => `jti-${n}`);
const revocationOf = (jti: string) => ({
  actor: "tokenRevocation",
  command: "revoke",
  data: { jti, expiresAt: Date.now() + 600 * minuteMs },
});

const original = new Router(defaultLayout);
const resharded = new Router(defaultLayout, () => ({
  revision: 1,
  generations: [{ ...original.defaultPlan.generations[0], generation: 2, shards: 48 }],
}));

function partitionOf(router: Router, jti: string) {
  const request = { id: jti, caller: "admin", tenant: "default" };
  return router.route(tokenRevocation, tokenRevocation.commands.revoke, request, () => ({ jti })).partition;
}

async function setUp() {
  const deployment = deploymentOn(server.url, regional);
  const host = await deployment.host();
  const [js, latch, plain] = await Promise.all([
    deployment.js(),
    deployment.client(),
    plainClient(server.url, deployment.namespace),
  ]);
  const intake = async () => (await js.info(js.names.intake().stream)).state.messages;
  /** The ID of each entry for one of `jtis`, whether or not it changed anything. */
  const decided = async () =>
    (await deployment.entriesOf(group)).map(({ id }) => id).filter((id) => jtis.includes(id));
  const migrate = (totalShards: number) =>
    changeSharding(latch, { command: "migrate", data: { groups: { [group]: { totalShards } } } });
  /** Resolves once every queue has been consumed and trimmed. */
  async function drained() {
    await expect.poll(intake).toBe(0);
    for (const { partition } of await deployment.logsOf(group)) {
      await expect.poll(() => js.last(js.names.queue(partition))).toBeUndefined();
    }
  }
  return { deployment, host, js, plain, intake, decided, migrate, drained };
}

test("commands that wait in the intake across a resharding and a restart are each applied once", async () => {
  const clock = hostClock();
  const { deployment, host, js, plain, intake, decided, migrate, drained } = await setUp();
  const full = `${deployment.namespace}_queue_1_${group}_weur`;
  await host.stop();
  await js.manager.streams.update(full, { max_bytes: 1 });
  await Promise.all(jtis.map((jti) => plain.publish({ id: jti, ...revocationOf(jti) })));
  const blocked = await deployment.host();
  await expect.poll(async () => (await decided()).length).toBeGreaterThan(40);
  await migrate(48);
  // The applied commands' IDs expire from the deduplication table, so only their intake offsets identify them.
  clock.advance(60 * minuteMs);
  await plain.direct(range(30).map((n) => ({ id: `later-${n}`, ...revocationOf(`later-${n}`) })));
  await blocked.stop();
  expect(await intake()).toBe(jtis.length);

  await js.manager.streams.update(full, { max_bytes: 1 << 20 });
  await deployment.host();
  await drained();
  expect((await decided()).sort()).toEqual(jtis.toSorted());
});

test("commands that a first-release host partly forwarded, using a newer shard plan, are each applied once", async () => {
  const { deployment, host, js, plain, decided, migrate, drained } = await setUp();
  await migrate(48);
  await host.stop();
  const stream = identityOf(await js.info(js.names.intake().stream));
  for (const jti of jtis) {
    const command = { id: jti, ...revocationOf(jti) };
    const { seq } = await plain.publish(command);
    const partition = partitionOf(resharded, jti);
    if (partition.region === "weur") continue;
    const forwarded = { format: 1, stream, items: [{ seq, index: 0, caller: "admin", command }] };
    await js.publish(js.names.queue(partition, "_host").subject, JSON.stringify(forwarded));
  }
  await deployment.host();
  await drained();
  expect((await decided()).sort()).toEqual(jtis.toSorted());
});

test("commands that were forwarded past a blocked one are not applied again after their IDs expire", async () => {
  const clock = hostClock();
  const { deployment, host, js, plain, decided, migrate, drained } = await setUp();
  await migrate(48);
  const { ask } = PartitionRpc.prototype;
  const unreachable = vi
    .spyOn(PartitionRpc.prototype, "ask")
    .mockImplementation(function (partition, id, request) {
      return partition.region === "weur" && "caller" in request
        ? Promise.reject(new Error("down"))
        : ask.call(this, partition, id, request);
    });
  cleanUp(() => unreachable.mockRestore());
  await plain.publish(jtis.map((jti) => ({ id: jti, ...revocationOf(jti) })));
  const fenceOf = async (region: string) =>
    JSON.parse((await js.last(js.names.register("fence", `1.${group}.${region}.0`))).data);
  for (const [from, to] of [
    ["apac", "enam"],
    ["enam", "apac"],
  ]) {
    const targets = jtis
      .filter((jti) => partitionOf(original, jti).region === from)
      .map((jti) => partitionOf(resharded, jti).region);
    const pastBlocked = targets.slice(targets.indexOf("weur")).filter((region) => region === to);
    await expect
      .poll(async () => (await fenceOf(from)).queueAhead?.length ?? 0)
      .toBeGreaterThanOrEqual(Math.max(1, pastBlocked.length));
  }
  clock.advance(60 * minuteMs);
  await plain.direct(range(30).map((n) => ({ id: `later-${n}`, ...revocationOf(`later-${n}`) })));
  await host.stop();
  unreachable.mockRestore();
  await deployment.host();
  await drained();
  expect((await decided()).sort()).toEqual(jtis.toSorted());
});
