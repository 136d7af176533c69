import { randomBytes } from "node:crypto";
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { Keyring } from "../../../src/engine/keyring/keyring.js";
import { readDeployment, writeDeployment } from "../../../src/engine/log/deployment.js";
import { provision } from "../../../src/engine/provision/provision.js";
import { ensureStreams, rootStreams } from "../../../src/engine/provision/streams.js";
import { apiKeyIndex } from "../../../src/index.js";
import { serve } from "../../../src/server/index.js";
import { backUp, restore } from "../../../src/tools/backup/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestCluster, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { put, settings } from "../../tools/backup/actors.js";

const layout = settings.layout;
const lost = (what: string) => ({ code: "data_lost", message: expect.stringMatching(`${what}.*restore`) });

let servers: string;
beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function setUp(url: string | string[] = servers, more = {}) {
  const setup = deploymentOn(url, { ...settings, ...more });
  const js = await setup.js();
  const { streams } = js.manager;
  const stream = (suffix: string) => `${setup.namespace}_${suffix}`;
  const list = async () =>
    (await streams.names().next()).filter((name) => name.startsWith(stream(""))).sort();
  return {
    ...setup,
    streams,
    stream,
    list,
    record: js.names.register("meta", "deployment"),
    /** Sets the namespace up without starting a host. */
    provide: (options = {}) => provision(js, setup.masterKey, [], { layout, ...options }),
    /** Recreates a stream with no messages, as a clustered server does after it has lost its disk. */
    async recreateEmpty(name: string) {
      const { config } = await streams.info(name);
      await streams.delete(name);
      await streams.add(config);
    },
    async keepOnly(...suffixes: string[]) {
      for (const name of await list()) if (!suffixes.map(stream).includes(name)) await streams.delete(name);
    },
  };
}

type Setup = Awaited<ReturnType<typeof setUp>>;

describe("a host creates no deployment", () => {
  test.each<[string, (setup: Setup) => Promise<unknown>, string]>([
    ["whose meta stream is gone", (setup) => setup.streams.delete(setup.stream("meta")), "other streams"],
    ["whose meta stream is new", (setup) => setup.recreateEmpty(setup.stream("meta")), "other streams"],
    ["with only a keyring", (setup) => setup.keepOnly("key"), "keyring"],
    ["with only an empty stream", (setup) => setup.keepOnly("lease"), "_lease"],
    [
      "with only a meta stream that has lost its record",
      (setup) => setup.keepOnly("meta").then(() => setup.streams.purge(setup.stream("meta"))),
      "once held",
    ],
  ])("over a deployment %s", async (_, damage, evidence) => {
    const setup = await setUp();
    await setup.provide();
    await damage(setup);
    const before = await setup.list();
    await expect(setup.host()).rejects.toMatchObject(lost(evidence));
    expect(await setup.list()).toEqual(before);
    await expect(setup.client()).rejects.toMatchObject({
      code: "not_deployed",
      message: expect.not.stringContaining("latchlog serve"),
    });
  });

  test("over an unreadable record", async () => {
    const setup = await setUp();
    await setup.provide();
    await (await setup.js()).publish(setup.record.subject, "{");
    await expect(setup.host()).rejects.toMatchObject({
      code: "damaged",
      message: expect.stringContaining("restore a backup"),
    });
  });

  test("in a data folder that has lost its store, but does after a failed first start", async () => {
    const dataDir = join(tempFolder(), "data");
    await expect(serve({ dataDir, layout: { regions: [] } })).rejects.toMatchObject({
      code: "invalid_option",
    });
    await (await serve({ dataDir, layout })).stop();
    rmSync(join(dataDir, "nats"), { recursive: true });
    // The second attempt finds the empty store that the first has made.
    for (const _ of [1, 2]) await expect(serve({ dataDir })).rejects.toMatchObject(lost("its store"));
    rmSync(join(dataDir, "format.json"));
    await expect(serve({ dataDir })).rejects.toMatchObject(lost("its store"));
    expect(existsSync(join(dataDir, "master.key"))).toBe(true);
  });
});

test("a first start that crashed before it wrote the record is finished by the next", async () => {
  const setup = await setUp();
  const js = await setup.js();
  await ensureStreams(js, rootStreams(js.names), 1);
  await new Keyring(js, setup.masterKey).add(randomBytes(32));
  const [first, second] = await Promise.all([setup.provide(), setup.provide()]);
  expect(first.deployment.log).toBe(second.deployment.log);
});

test("a host recreates no lost stream, except caches, queues and an unused compaction snapshot stream", async () => {
  const setup = await setUp();
  await (await setup.host()).stop();
  for (const suffix of ["snap_notes", "base_notes", "lease", "intake"])
    await setup.streams.delete(setup.stream(suffix));
  const host = await setup.host({ retention: { notes: 1 } });
  expect(setup.logged.filter(({ level }) => level !== "info")).toMatchObject([
    { streams: [setup.stream("intake")] },
  ]);
  await put(await setup.client(), "note", "n", "text", { deadline: Date.now() + 1500 });
  const [notes] = await setup.logsOf("notes");
  await expect.poll(async () => (await notes.last()).marks.base).toBeDefined();
  await host.stop();

  // The record as the first release wrote it.
  const js = await setup.js();
  const { writtenGroups: _, ...record } = await readDeployment(js);
  await writeDeployment(js, record, (await js.last(setup.record)).seq);
  for (const suffix of ["base_notes", "log_1_access_enam", "fence", "key"]) {
    await setup.streams.delete(setup.stream(suffix));
    await expect(setup.host()).rejects.toMatchObject(lost(setup.stream(suffix)));
    expect(await setup.list()).not.toContain(setup.stream(suffix));
  }
});

test("a log that is emptied together with its fence register is refused, and a lost deployment record fails the health check", async () => {
  const setup = await setUp();
  await (await setup.host()).stop();
  // The record as the first release wrote it.
  const js = await setup.js();
  const { writtenGroups: _, ...record } = await readDeployment(js);
  await writeDeployment(js, record, (await js.last(setup.record)).seq);
  for (const suffix of ["fence", "log_1_access_enam"]) await setup.recreateEmpty(setup.stream(suffix));
  const [host, latch] = [await setup.host(), await setup.client()];
  await expect.poll(host.trouble).toMatch(/1.access.enam.0 is empty, but once had commits; restore/);
  await expect(latch.follow(apiKeyIndex)).rejects.toMatchObject({ code: "log_truncated" });

  await setup.streams.delete(setup.stream("meta"));
  await expect.poll(host.trouble).toBe("the deployment's record is lost or damaged; restore a backup");
});

test("a host with expectDeployment joins only that deployment, even after a restore", async () => {
  const [setup, target] = [await setUp(), await setUp()];
  const host = await setup.host();
  const expectDeployment = host.deployment;
  expect((await (await setup.client()).status()).deployment).toBe(expectDeployment);
  await expect(setup.host({ expectDeployment: "0123456789abcdef" })).rejects.toMatchObject({
    code: "wrong_deployment",
    message: expect.stringContaining(`holds ${expectDeployment}`),
  });
  await expect(setup.host({ expectDeployment: "" })).rejects.toMatchObject({ code: "invalid_option" });
  await expect(target.host({ expectDeployment })).rejects.toMatchObject({ code: "wrong_deployment" });
  expect(await target.list()).toEqual([]);

  const file = join(tempFolder(), "backup");
  await backUp(await setup.js(), file);
  const { masterKey } = setup;
  const restored = await restore(file, {
    into: { nats: { servers } },
    namespace: target.namespace,
    masterKey,
  });
  expect(restored.deployment).toBe(expectDeployment);
  expect((await target.host({ expectDeployment, masterKey })).deployment).toBe(expectDeployment);
});

test("on a cluster a new deployment has three replicas, and one that asked for fewer keeps them", async () => {
  const { urls } = await startTestCluster();
  const replicasOf = async (setup: Setup) => {
    const infos = await Promise.all((await setup.list()).map((name) => setup.streams.info(name)));
    return infos.map(({ config }) => config.num_replicas);
  };
  const [byDefault, single] = [await setUp(urls), await setUp(urls)];
  await Promise.all([byDefault.provide(), byDefault.provide()]);
  expect(await replicasOf(byDefault)).toEqual([3, 3, 3, 3, 3]);
  await single.provide({ replicas: 1 });
  await single.provide();
  expect(await replicasOf(single)).toEqual([1, 1, 1, 1, 1]);
});

test("serve refuses to create a second deployment in a data folder that holds another namespace", async () => {
  const options = { dataDir: tempFolder(), layout, auditIndex: false };
  await (await serve({ ...options, namespace: "other" })).stop();
  await expect(serve(options)).rejects.toMatchObject({
    code: "wrong_deployment",
    message: expect.stringMatching(/namespace other.*--namespace/),
  });
});
