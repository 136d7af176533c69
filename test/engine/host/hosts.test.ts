import { randomBytes } from "node:crypto";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { preferredOwner } from "../../../src/engine/host/cluster/membership.js";
import { findDeployment, readDeployment } from "../../../src/engine/log/deployment.js";
import { type Latch, version } from "../../../src/index.js";
import { deploymentOn, regional } from "../../support/deployment.js";
import { startProxy } from "../../support/nats/proxy.js";
import { cleanUp, startTestCluster, startTestNats } from "../../support/nats/servers.js";
import { codeOf, note, noteActor, notesOn, oneRegion, plainClient, range, write } from "./fixtures.js";

let server: Awaited<ReturnType<typeof startTestNats>>;
beforeAll(async () => {
  server = await startTestNats();
});

const ownersOf = async (latch: Latch) =>
  Object.fromEntries((await latch.status()).partitions.map(({ name, owner }) => [name, owner]));

/** Waits until each partition is owned by its preferred host. */
async function settledOn(latch: Latch, hosts: { id: string; region?: string }[]) {
  const owners = Object.keys(await ownersOf(latch)).map((name) => {
    const [, group, region] = name.split(".");
    const heartbeats = hosts.map((host) => ({ ...host, log: "", groups: [group], declined: [], owned: {} }));
    return [name, preferredOwner(heartbeats, { name, group, region })];
  });
  await expect.poll(() => ownersOf(latch)).toEqual(Object.fromEntries(owners));
  return (await latch.status()).partitions;
}

async function startAtOnce(deployment: ReturnType<typeof deploymentOn>) {
  const hosts = await Promise.all(range(3).map(() => deployment.host()));
  const latch = await deployment.client();
  await settledOn(latch, hosts);
  expect(await latch.actor(version).next()).toMatchObject({ version: 1 });
  // The hosts that lost the race have removed their keys from the keyring.
  expect((await (await deployment.js()).info(`${deployment.namespace}_key`)).state.messages).toBe(2);
}

test("hosts that start concurrently on an empty server agree on one deployment", () =>
  startAtOnce(deploymentOn(server.url)));

test("a host that joins takes its share of the partitions, and no other partition moves", async () => {
  const deployment = deploymentOn(server.url, { layout: { regions: ["enam"], partitionsPerRegion: 8 } });
  const hosts = [await deployment.host(), await deployment.host()];
  const latch = await deployment.client();
  const before = await settledOn(latch, hosts);
  const third = await deployment.host();
  const after = await settledOn(latch, [...hosts, third]);
  const moved = after.filter(({ epoch }, index) => epoch !== before[index].epoch);
  expect(new Set(moved.map(({ owner }) => owner))).toEqual(new Set([third.id]));
});

test("rendezvous hashing spreads partitions evenly over the hosts", () => {
  const heartbeats = range(3).map((id) => ({
    id: `h${id}`,
    log: "",
    groups: ["g"],
    declined: [],
    owned: {},
  }));
  const owners = range(3000).map((index) =>
    preferredOwner(heartbeats, { group: "g", region: "r", name: `p${index}` }),
  );
  for (const { id } of heartbeats)
    expect(owners.filter((owner) => owner === id).length / 1000).toBeCloseTo(1, 0.8);
});

test("a host prefers its own region's partitions, and covers a region that has no host", async () => {
  const deployment = deploymentOn(server.url, regional);
  const [apac, enam] = [await deployment.host({ region: "apac" }), await deployment.host({ region: "enam" })];
  const latch = await deployment.client();
  await expect
    .poll(() => ownersOf(latch))
    .toMatchObject({
      "1.client-based.apac.0": apac.id,
      "1.client-based.enam.0": enam.id,
      "1.client-based.weur.0": expect.any(String),
      "1.access.enam.0": enam.id,
    });
  await enam.stop();
  await settledOn(latch, [apac]);
});

test("hosts are replaced under load with no failed, lost or duplicated command", async () => {
  const deployment = deploymentOn(server.url, { layout: oneRegion });
  let host = await deployment.host();
  const [latch, plain] = [await deployment.client(), await plainClient(server.url, deployment.namespace)];
  const next = { actor: "version", command: "next" };
  const senders = [
    () => latch.send(next, { lane: "queued" }),
    () => latch.send(next, { lane: "direct" }),
    () => plain.direct(next),
    () => plain.queued(next),
  ];
  const replies: { ok: boolean; result: { version: number } }[] = [];
  let busy = true;
  const load = range(16).map(async (index) => {
    while (busy) replies.push(await senders[index % 4]());
  });
  for (const _ of range(4)) {
    const successor = await deployment.host();
    await host.stop();
    host = successor;
  }
  busy = false;
  await Promise.all(load);
  expect(replies.filter(({ ok }) => !ok)).toEqual([]);
  expect(replies.map(({ result }) => result.version - 1).sort((a, b) => a - b)).toEqual(
    range(replies.length),
  );
  expect(
    new Set(
      (await deployment.commitsOf("control"))
        .filter(({ entries }) => entries.length)
        .map(({ epoch }) => epoch),
    ).size,
  ).toBeGreaterThan(2);
});

test("an owner that was cut off gives no stale answer when it returns", async () => {
  const deployment = notesOn(server.url);
  const proxy = await startProxy(server);
  const first = await deployment.host({ nats: { servers: proxy.url }, region: "enam" });
  await deployment.host();
  const latch = await deployment.client({ lane: "direct", timeoutMs: 30_000 });
  await latch.send(write("k", "a"));
  proxy.blackhole();
  await latch.send(write("k", "b"));
  proxy.heal();
  const read = async () => latch.send({ actor: "note", key: "k", command: "get" });
  do expect(await read()).toMatchObject({ result: { lines: ["a", "b"] } });
  while ((await ownersOf(latch))["1.notes.enam.0"] !== first.id);
  expect(await deployment.written()).toEqual(["a", "b"]);
});

test("an idle owner that never heard of its successor finds out from the log, and fires the successor's timers", async () => {
  const deployment = notesOn(server.url);
  const proxy = await startProxy(server);
  await deployment.host({ nats: { servers: proxy.url }, region: "enam" });
  const successor = await deployment.host();
  const latch = await deployment.client({ lane: "direct", timeoutMs: 30_000 });
  proxy.blackhole();
  await latch.actor(note, "k").write({ text: "set", ringInMs: 5000 });
  await successor.stop();
  proxy.cut();
  proxy.heal();
  await expect.poll(deployment.written).toEqual(["set", "rang"]);
});

describe("a host refuses to join, and says why", () => {
  const sharded = { ...noteActor(), group: { name: "notes", placement: "sharded" as const } };

  test.each([
    [{ masterKey: randomBytes(32) }, "wrong_master_key", /master key/],
    [{ masterKey: randomBytes(16) }, "invalid_option", /32 bytes/],
    [{ layout: { regions: ["enam", "weur"] } }, "layout_mismatch", /regions is enam, not enam,weur/],
    [{ layout: { partitionsPerRegion: 2 } }, "layout_mismatch", /partitionsPerRegion is 1, not 2/],
    [{ actors: [sharded] }, "layout_mismatch", /"notes" is stored with hashed/],
    [{ region: "mars" }, "invalid_option", /no region "mars"/],
    [{ retention: { nots: 5 } }, "invalid_option", /no group "nots"/],
    [{ replicas: 3 }, "nats_refused", /replicas/],
  ])("case %#", async (options, code, message) => {
    const deployment = notesOn(server.url);
    await deployment.host();
    const before = await findDeployment(await deployment.js());
    await expect(deployment.host(options)).rejects.toMatchObject({
      code,
      message: expect.stringMatching(message),
    });
    expect(await findDeployment(await deployment.js())).toEqual(before);
  });

  test("the deployment has a newer format, which also stops a running host", async () => {
    const deployment = notesOn(server.url);
    const host = await deployment.host();
    const js = await deployment.js();
    await js.publish(
      `${deployment.namespace}.meta.deployment`,
      JSON.stringify({ ...(await readDeployment(js)), format: 3 }),
    );
    await expect(deployment.host()).rejects.toMatchObject({
      code: "newer_format",
      message: expect.stringMatching(/upgrade/),
    });
    expect(await host.failed).toMatchObject({ code: "newer_format" });
  });
});

test("a host with a skewed clock neither starts nor commits, and serves again once the clock is corrected", async () => {
  const deployment = notesOn(server.url);
  const host = await deployment.host();
  const plain = await plainClient(server.url, deployment.namespace);
  const now = Date.now.bind(Date);
  const wrong = vi.spyOn(Date, "now").mockImplementation(() => now() + 365 * 86_400_000);
  cleanUp(() => wrong.mockRestore());
  const reply = plain.queued(write("k", "a"), "1.notes.enam.0");
  await expect(deployment.host()).rejects.toMatchObject({ code: "clock_skew" });
  await expect.poll(host.trouble).toMatch(/clock is \d+ s ahead/);
  expect(await deployment.written()).toEqual([]);
  wrong.mockRestore();
  expect(codeOf(await reply)).toBe("ok");
  expect(Math.max(...(await deployment.commitsOf("notes")).map(({ time }) => time))).toBeLessThanOrEqual(
    now(),
  );
});

describe("on a cluster", () => {
  const regions = ["apac", "enam", "weur"];
  let cluster: Awaited<ReturnType<typeof startTestCluster>>;
  beforeAll(async () => {
    cluster = await startTestCluster((index) => ({ tags: [`in:${regions[index]}`] }));
  });

  test("hosts that start concurrently agree on one deployment, with three replicas", () =>
    startAtOnce(deploymentOn(cluster.urls, { replicas: 3, layout: oneRegion })));

  test("a region's streams are placed by its tag", async () => {
    const regionTags = Object.fromEntries(regions.map((region) => [region, `in:${region}`]));
    const deployment = deploymentOn(cluster.urls, { regionTags });
    await deployment.host();
    for (const [index, region] of regions.entries()) {
      for (const kind of ["log", "queue"]) {
        expect(await cluster.leaderOf(`${deployment.namespace}_${kind}_1_client-based_${region}`)).toBe(
          cluster.nodes[index],
        );
      }
    }
  });
});
