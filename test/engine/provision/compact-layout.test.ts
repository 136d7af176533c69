import { readFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { beforeAll, describe, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import { readBlob, writeBlob } from "../../../src/engine/log/blobs.js";
import { readDeployment } from "../../../src/engine/log/deployment.js";
import { PartitionLog } from "../../../src/engine/log/partition-log.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { parseId } from "../../../src/engine/routing/ids.js";
import { accept, command, defineActor, defineEvents, defineGroup, sharding } from "../../../src/index.js";
import { backUp, restore } from "../../../src/tools/backup/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp, startTestCluster, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { codeOf, plainClient, range } from "../host/fixtures.js";

const mib = 1024 * 1024;

let servers: string;
beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function started(settings = {}, url: string | string[] = servers) {
  const setup = deploymentOn(url, settings);
  const running = await setup.host();
  const js = await setup.js();
  const configs = async () =>
    (await js.manager.streams.list(js.names.subject(">")).next()).map(({ config }) => config);
  return { ...setup, running, js, configs, record: () => readDeployment(js) };
}

describe("a new deployment", () => {
  test("has one partition for each group, in 33 streams that reserve 256 MiB", async () => {
    const { client, configs, record } = await started();
    const { partitions } = await (await client()).status();
    expect(partitions.map(({ name }) => name.replace(/^1\.[a-z-]+\./, ""))).toEqual(Array(13).fill("enam.0"));
    const streams = await configs();
    expect(streams).toHaveLength(33);
    expect(streams.reduce((sum, { max_bytes }) => sum + Math.max(0, max_bytes), 0)).toBe(256 * mib);
    expect(await record()).toMatchObject({ format: 2, layout: { regions: ["apac", "enam", "weur"] } });
  });

  test.each([
    { layout: { regions: ["enam"] } },
    { layout: { partitionsPerRegion: 1 } },
    { regionTags: { weur: "eu" } },
  ])("is regional, and readable by the first release, with %j", async (settings) => {
    const { format, layout } = await (await started(settings)).record();
    expect([format, Object.keys(layout)]).toEqual([
      1,
      ["number", "regions", "homeRegion", "partitionsPerRegion"],
    ]);
  });

  test("compresses its logs, except as replicas on a server that could corrupt them", async () => {
    const compressionOf = async ({ configs }) =>
      new Set(
        (await configs()).filter(({ name }) => name.includes("_log_")).map(({ compression }) => compression),
      );
    expect(await compressionOf(await started())).toEqual(new Set(["s2"]));
    const cluster = await started({}, (await startTestCluster()).urls);
    expect([cluster.js.nats.info.version, await compressionOf(cluster)]).toEqual([
      "2.14.0",
      new Set(["none"]),
    ]);
  });
});

describe("regions in the compact layout", () => {
  test("are still named by IDs, shard maps, hosts and metrics", async () => {
    const { client, host, running, logged } = await started({ region: "weur" });
    const latch = await client();
    await latch.actor(sharding).migrate({ baseRegions: { apac: 100 } });
    const { id, token } = await latch.sessions.create({ userId: "ada" });
    expect(parseId(id)).toMatchObject({ generation: 2, region: "apac" });
    expect(await running.metrics()).toMatch(/shard_commands_total\{shard="default:apac:ses:\d+"\} 1/);
    await host({ layout: { regions: ["weur", "enam", "apac"] }, region: "apac" });
    expect(logged).toContainEqual({ level: "warn", message: expect.stringContaining("compact layout") });
    expect(await latch.sessions.verify(token)).toMatchObject({ userId: "ada" });
  });

  test("may be named by a client that routes as for a regional layout", async () => {
    const { namespace, entriesOf } = await started();
    const plain = await plainClient(servers, namespace);
    const record = (jti: string) => ({
      actor: "dpopJti",
      command: "record",
      data: { clientId: "c", jti, ttlSeconds: 60 },
    });
    const replies = [
      await plain.direct(record("a"), "1.client-based.weur.0"),
      await plain.queued(record("b"), "1.client-based.apac.0"),
      await plain.queued(record("a"), "1.client-based.enam.0"),
      await plain.queued({ actor: "version", command: "next" }, "1.control.enam.2"),
      await plain.direct(record("c"), "1.access.enam.1"),
    ];
    expect(replies.map(codeOf)).toEqual(["ok", "ok", "replay", "ok", "misrouted"]);
    expect(await entriesOf("client-based")).toHaveLength(3);
  });

  test("cannot be placed on their own servers, by a host or by a restore", async () => {
    const { host, js, masterKey } = await started();
    const refusal = { code: "layout_mismatch", message: expect.stringContaining('"weur" in enam') };
    await expect(host({ regionTags: { weur: "eu" } })).rejects.toMatchObject(refusal);
    const path = join(tempFolder(), "backup");
    await backUp(js, path);
    expect(JSON.parse(readFileSync(path, "utf8").split("\n")[1])).toMatchObject({
      kind: "manifest",
      format: 2,
    });
    const options = {
      masterKey,
      namespace: "elsewhere",
      regionTags: { weur: "eu" },
      into: { nats: { servers } },
    };
    await expect(restore(path, options)).rejects.toMatchObject(refusal);
  });

  test("are kept by the keys that a timer's command generates", async () => {
    const events = defineEvents("seed", { Planted: z.object({}), Spread: z.object({ child: z.string() }) });
    const seed = defineActor({
      events,
      group: defineGroup({ name: "seeds", placement: "sharded" }),
      per: "key",
      idType: "see",
      lifecycle: createMachine({
        initial: "absent",
        states: { absent: { on: { Planted: "ripe" } }, ripe: { on: { Spread: "spent" } }, spent: {} },
      }),
      create: { Planted: () => ({}) },
      evolve: {},
      timer: ({ status }) => (status === "ripe" ? { at: 0, command: "spread" } : undefined),
      commands: {
        plant: command.create({ input: z.object({}), decide: () => accept(events.Planted({})) }),
        spread: command({
          input: z.object({}),
          decide: (_, __, { newKey }) => accept(events.Spread({ child: newKey(seed) })),
        }),
      },
    });
    const { client, entriesOf } = await started({ actors: [seed] });
    const latch = await client();
    await Promise.all(range(40).map((n) => latch.actor(seed).plant({}, { id: `plant-${n}` })));
    const spread = async () => (await entriesOf("seeds")).filter((entry) => entry.command === "spread");
    await expect.poll(spread).toHaveLength(40);
    const regions = (await spread()).map(({ key, events }) =>
      [key, events[0].data.child].map((id) => parseId(id).region).join(),
    );
    expect(new Set(regions)).toEqual(new Set(["apac,apac", "enam,enam", "weur,weur"]));
  });
});

test("a caller that may not poll the shared snapshot stream waits for a free consumer", async () => {
  const denyPublish = ["$JS.API.STREAM.MSG.GET.confined_base"];
  const users = [
    { user: "host", password: "h" },
    { user: "caller", password: "c", denyPublish },
  ];
  const { url } = await startTestNats({ users });
  const { js, logsOf, record } = await started({ namespace: "confined" }, url.replace("//", "//host:h@"));
  const [log] = await logsOf("access");
  const ref = await writeBlob(log, "base", [Buffer.from("state")], AbortSignal.timeout(60_000));
  await js.manager.streams.update("confined_base", { max_consumers: 1 });
  await js.manager.consumers.add("confined_base", { name: "other", inactive_threshold: 600e9 });
  const confined = await JetStream.connect({ servers: url, user: "caller", password: "c" }, js.names);
  cleanUp(() => confined.nats.close());
  const refused = new Promise((resolve) =>
    confined.refusals.listeners.add((error) => /permission/i.test(error.message) && resolve(0)),
  );
  const read = text(readBlob(new PartitionLog(confined, await record(), log.partition), "base", ref));
  await refused;
  await js.manager.consumers.delete("confined_base", "other");
  expect(await read).toBe("state");
});

describe("a full queue", () => {
  const next = { actor: "version", command: "next" };
  const jti = { actor: "dpopJti", command: "record", data: { clientId: "c", jti: "j", ttlSeconds: 60 } };

  test("blocks no other queue", async () => {
    const { js, running, client } = await started();
    const latch = await client();
    await running.stop();
    const subject = js.names.subject("cmd", "admin", "1.client-based.enam.0");
    for (const bytes of [1_000_000, 10_000, 100])
      while (await js.publish(subject, " ".repeat(bytes)).catch(() => 0));
    await expect(latch.enqueue(jti)).rejects.toMatchObject({ code: "overloaded" });
    await latch.enqueue(next);
    await latch.enqueue({ actor: "sharding", command: "get" });
    await latch.enqueue({ actor: "apiKey", key: "k", command: "revoke" });
  });

  test("gets more room when a host starts with a higher limit", async () => {
    const { host, configs } = await started({ queueBytes: 2 * mib });
    const sizes = async () =>
      (await configs())
        .filter(({ name }) => /_(queue_|intake)/.test(name))
        .map(({ max_bytes }) => max_bytes / mib);
    await host({ queueBytes: 3 * mib });
    await host({ queueBytes: mib });
    expect(await sizes()).toEqual(Array(14).fill(3));
  });
});
