import { existsSync } from "node:fs";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { beforeAll, describe, expect, test } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { describeProcess } from "../../../src/engine/disk/processes.js";
import { untilFrozen } from "../../support/frozen.js";
import { startProxy } from "../../support/nats/proxy.js";
import { connectTo, startTestCluster, startTestNats } from "../../support/nats/servers.js";

const persistent = { maxReconnectAttempts: -1, reconnectTimeWait: 20 };

async function withStream(servers, config = {}) {
  const connection = await connectTo(servers, persistent);
  const { streams } = await jetstreamManager(connection);
  await streams.add({ name: "S", subjects: ["s"], ...config });
  const count = async () => (await streams.info("S")).state.messages;
  return { connection, js: jetstream(connection), count };
}

describe("a single node", () => {
  test("keeps its port and data through kill and restart", async () => {
    const node = await startTestNats();
    const { js } = await withStream(node.url);
    await js.publish("s", "kept");
    const { url, pid } = node;
    await node.kill();
    expect(await describeProcess(pid)).toBeUndefined();
    await node.restart();
    const { streams } = await jetstreamManager(await connectTo(url));
    expect((await streams.getMessage("S", { seq: 1 })).string()).toBe("kept");
  });

  test("answers nothing while paused, and can be stopped while paused", async () => {
    const node = await startTestNats();
    const connection = await connectTo(node.url);
    node.pause();
    await untilFrozen(node.pid);
    await expect(jetstreamManager(connection, { timeout: 200 })).rejects.toThrow(/timeout/i);
    node.resume();
    await jetstreamManager(connection);
    node.pause();
    await node.stop();
    expect(await describeProcess(node.pid)).toBeUndefined();
  });

  test("refuses writes when its store is full, and takes them after a restart with more room", async () => {
    const node = await startTestNats({ maxFileStoreBytes: 100_000, extraConfig: "max_payload: 500000" });
    const { connection, js } = await withStream(node.url);
    expect(connection.info.max_payload).toBe(500_000);
    // The server compares the limit with what it already holds, so one write can overshoot it.
    await js.publish("s", new Uint8Array(200_000));
    await expect(js.publish("s", new Uint8Array(200_000))).rejects.toThrow(/resource/);
    await node.restart({ maxFileStoreBytes: 1_000_000 });
    const ack = await jetstream(await connectTo(node.url)).publish("s", new Uint8Array(200_000));
    expect(ack.stream).toBe("S");
  });
});

describe("clean-up", () => {
  let shared: NatsNode;
  let own: NatsNode;
  beforeAll(async () => {
    shared = await startTestNats();
  });

  test.fails("a failing test starts a server", async () => {
    own = await startTestNats();
    own.pause();
    throw new Error("on purpose");
  });

  test("the failing test's server is gone afterwards, while one from beforeAll still runs", async () => {
    expect(await describeProcess(own.pid)).toBeUndefined();
    expect(existsSync(own.folder)).toBe(false);
    expect(await describeProcess(shared.pid)).toBeDefined();
  });
});

test("a cluster places streams by tag and outlives a stream's leader", async () => {
  const cluster = await startTestCluster((index) => ({ tags: [`zone:${index}`] }));
  const { connection, js } = await withStream(cluster.urls, { num_replicas: 3 });
  const { streams } = await jetstreamManager(connection);
  await streams.add({ name: "T", placement: { tags: ["zone:2"] } });
  expect(await cluster.leaderOf("T")).toBe(cluster.nodes[2]);

  await js.publish("s", "kept");
  const leader = await cluster.leaderOf("S");
  await leader.kill();
  await expect.poll(async () => (await cluster.leaderOf("S")).name).not.toBe(leader.name);
  await leader.restart();
  await cluster.ready();
  expect((await streams.getMessage("S", { seq: 1 })).string()).toBe("kept");
});

describe("the proxy", () => {
  async function proxied() {
    const node = await startTestNats();
    const direct = await withStream(node.url);
    const proxy = await startProxy(node);
    const connection = await connectTo(proxy.url, persistent);
    return { direct, proxy, connection, js: jetstream(connection, { timeout: 300 }) };
  }

  test("cuts between a write and its acknowledgement", async () => {
    const { direct, proxy, js } = await proxied();
    const cut = proxy.cutAt("toClient", '"stream":"S"');
    await expect(js.publish("s", "one")).rejects.toThrow();
    await cut;
    expect(await direct.count()).toBe(1);
  });

  test("loses one message and keeps its neighbours", async () => {
    const { direct, proxy, connection } = await proxied();
    const seen = [];
    connection.subscribe("t", { callback: (_, message) => void seen.push(message.string()) });
    await connection.flush();
    const lost = proxy.loseMessage("toClient", "twö");
    for (const word of ["öne", "twö", "three"]) direct.connection.publish("t", word);
    await lost;
    await expect.poll(() => seen).toEqual(["öne", "three"]);
  });

  test("holds back all traffic after blackhole(), until heal()", async () => {
    const { direct, proxy, js } = await proxied();
    proxy.blackhole();
    await expect(js.publish("s", "late")).rejects.toThrow(/timeout/i);
    expect(await direct.count()).toBe(0);
    proxy.heal();
    await expect.poll(direct.count).toBe(1);
  });

  test("drops connections and accepts new ones", async () => {
    const { proxy } = await proxied();
    const connection = await connectTo(proxy.url, { reconnect: false });
    proxy.cut();
    await connection.closed();
    expect((await connectTo(proxy.url)).isClosed()).toBe(false);
  });
});
