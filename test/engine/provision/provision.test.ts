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

async function siteOn(url: string | string[] = servers, more = {}) {
  const site = deploymentOn(url, { ...settings, ...more });
  const js = await site.js();
  const { streams } = js.manager;
  const stream = (suffix: string) => `${site.namespace}_${suffix}`;
  const list = async () =>
    (await streams.names().next()).filter((name) => name.startsWith(stream(""))).sort();
  return {
    ...site,
    streams,
    stream,
    list,
    record: js.names.register("meta", "deployment"),
    /** Sets the namespace up without starting a host. */
    provide: (options = {}) => provision(js, site.masterKey, [], { layout, ...options }),
    /** As a clustered server does after it has lost its disk. */
    async makeAgainEmpty(name: string) {
      const { config } = await streams.info(name);
      await streams.delete(name);
      await streams.add(config);
    },
    async keepOnly(...suffixes: string[]) {
      for (const name of await list()) if (!suffixes.map(stream).includes(name)) await streams.delete(name);
    },
  };
}

type Site = Awaited<ReturnType<typeof siteOn>>;

describe("a host founds nothing", () => {
  test.each<[string, (site: Site) => Promise<unknown>, string]>([
    ["whose meta stream is gone", (site) => site.streams.delete(site.stream("meta")), "other streams"],
    ["whose meta stream is new", (site) => site.makeAgainEmpty(site.stream("meta")), "other streams"],
    ["with only a keyring", (site) => site.keepOnly("key"), "keyring"],
    ["with only an empty stream", (site) => site.keepOnly("lease"), "_lease"],
    [
      "with only a meta stream that has lost its record",
      (site) => site.keepOnly("meta").then(() => site.streams.purge(site.stream("meta"))),
      "once held",
    ],
  ])("over a deployment %s", async (_, damage, trace) => {
    const site = await siteOn();
    await site.provide();
    await damage(site);
    const before = await site.list();
    await expect(site.host()).rejects.toMatchObject(lost(trace));
    expect(await site.list()).toEqual(before);
    await expect(site.client()).rejects.toMatchObject({
      code: "not_deployed",
      message: expect.not.stringContaining("latchlog serve"),
    });
  });

  test("over an unreadable record", async () => {
    const site = await siteOn();
    await site.provide();
    await (await site.js()).publish(site.record.subject, "{");
    await expect(site.host()).rejects.toMatchObject({
      code: "damaged",
      message: expect.stringContaining("restore a backup"),
    });
  });

  test("in a data folder that has lost its store, though it does after a first start that failed", async () => {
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
  const site = await siteOn();
  const js = await site.js();
  await ensureStreams(js, rootStreams(js.names), 1);
  await new Keyring(js, site.masterKey).add(randomBytes(32));
  const [first, second] = await Promise.all([site.provide(), site.provide()]);
  expect(first.deployment.log).toBe(second.deployment.log);
});

test("a host makes no lost stream again, except caches, queues and a base that is not in use", async () => {
  const site = await siteOn();
  await (await site.host()).stop();
  for (const suffix of ["snap_notes", "base_notes", "lease", "intake"])
    await site.streams.delete(site.stream(suffix));
  const host = await site.host({ retention: { notes: 1 } });
  expect(site.logged.filter(({ level }) => level !== "info")).toMatchObject([
    { streams: [site.stream("intake")] },
  ]);
  await put(await site.client(), "note", "n", "text", { deadline: Date.now() + 1500 });
  const [notes] = await site.logsOf("notes");
  await expect.poll(async () => (await notes.last()).marks.base).toBeDefined();
  await host.stop();

  // The record as the first release wrote it.
  const js = await site.js();
  const { writtenGroups: _, ...record } = await readDeployment(js);
  await writeDeployment(js, record, (await js.last(site.record)).seq);
  for (const suffix of ["base_notes", "log_1_access_enam", "fence", "key"]) {
    await site.streams.delete(site.stream(suffix));
    await expect(site.host()).rejects.toMatchObject(lost(site.stream(suffix)));
    expect(await site.list()).not.toContain(site.stream(suffix));
  }
});

test("a log that comes back empty together with the fence is refused, and a lost record fails health", async () => {
  const site = await siteOn();
  await (await site.host()).stop();
  // The record as the first release wrote it.
  const js = await site.js();
  const { writtenGroups: _, ...record } = await readDeployment(js);
  await writeDeployment(js, record, (await js.last(site.record)).seq);
  for (const suffix of ["fence", "log_1_access_enam"]) await site.makeAgainEmpty(site.stream(suffix));
  const [host, latch] = [await site.host(), await site.client()];
  await expect.poll(host.trouble).toMatch(/1.access.enam.0 is empty, but once had commits; restore/);
  await expect(latch.follow(apiKeyIndex)).rejects.toMatchObject({ code: "log_truncated" });

  await site.streams.delete(site.stream("meta"));
  await expect.poll(host.trouble).toBe("the deployment's record is lost or damaged; restore a backup");
});

test("a host that expects a deployment joins that one, also after a restore, and no other", async () => {
  const [site, target] = [await siteOn(), await siteOn()];
  const host = await site.host();
  const expectDeployment = host.deployment;
  expect((await (await site.client()).status()).deployment).toBe(expectDeployment);
  await expect(site.host({ expectDeployment: "0123456789abcdef" })).rejects.toMatchObject({
    code: "wrong_deployment",
    message: expect.stringContaining(`holds ${expectDeployment}`),
  });
  await expect(site.host({ expectDeployment: "" })).rejects.toMatchObject({ code: "invalid_option" });
  await expect(target.host({ expectDeployment })).rejects.toMatchObject({ code: "wrong_deployment" });
  expect(await target.list()).toEqual([]);

  const file = join(tempFolder(), "backup");
  await backUp(await site.js(), file);
  const { masterKey } = site;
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
  const replicasOf = async (site: Site) => {
    const infos = await Promise.all((await site.list()).map((name) => site.streams.info(name)));
    return infos.map(({ config }) => config.num_replicas);
  };
  const [usual, single] = [await siteOn(urls), await siteOn(urls)];
  await Promise.all([usual.provide(), usual.provide()]);
  expect(await replicasOf(usual)).toEqual([3, 3, 3, 3, 3]);
  await single.provide({ replicas: 1 });
  await single.provide();
  expect(await replicasOf(single)).toEqual([1, 1, 1, 1, 1]);
});

test("a data folder that holds another namespace gets no second deployment unasked", async () => {
  const options = { dataDir: tempFolder(), layout, auditIndex: false };
  await (await serve({ ...options, namespace: "other" })).stop();
  await expect(serve(options)).rejects.toMatchObject({
    code: "wrong_deployment",
    message: expect.stringMatching(/namespace other.*--namespace/),
  });
});
