// Tests the JetStream behaviour that could mislead a writer or a reader, with one replica and with three.
import { beforeAll, describe, expect, test, vi } from "vitest";
import { readBlob, writeBlob } from "../../../src/engine/log/blobs.js";
import { origin } from "../../../src/engine/log/commit.js";
import { LogWriter } from "../../../src/engine/log/log-writer.js";
import { readToEnd } from "../../../src/engine/nats/read-to-end.js";
import { StreamReader } from "../../../src/engine/nats/stream-reader.js";
import { startProxy } from "../../support/nats/proxy.js";
import { cleanUp, startTestCluster, startTestNats } from "../../support/nats/servers.js";
import { range } from "../host/fixtures.js";
import { bareLog, entry } from "../log/fixtures.js";

const { signal } = new AbortController();

describe.each([1, 3])("on %i replicas", (replicas) => {
  let nodes: { url: string; port: number }[];
  beforeAll(async () => {
    nodes = replicas === 1 ? [await startTestNats()] : (await startTestCluster()).nodes;
  });
  const start = () => bareLog(nodes[0].url, replicas);

  test("a takeover fences the previous owner on both the log and the fence register", async () => {
    const { takeOver, read } = await start();
    const old = await takeOver();
    const queue = { stream: "s", seq: 7, index: 1 };
    await old.confirmOwnership(old.time + 60_000, { queue });
    const next = await takeOver();
    await expect(old.append(old.time, entry("stale"))).rejects.toMatchObject({ code: "fenced" });
    await expect(old.confirmOwnership(old.time)).rejects.toMatchObject({ code: "fenced" });
    expect(next.time).toBe(old.time);
    expect(next.checkpoints).toMatchObject({ queue });
    await next.append(next.time, entry("fresh"));
    expect((await read(3)).commits.map(({ epoch }) => epoch)).toEqual([1, 2, 2]);
  });

  test("exactly one of several concurrent takeovers succeeds", async () => {
    const { log, keys } = await start();
    const attempts = await Promise.allSettled(
      range(4).map(() => LogWriter.takeOver(log, keys.signing, { head: origin, checkpoints: {} }, 1, signal)),
    );
    const outcomes = attempts.map((each) => (each.status === "fulfilled" ? "won" : each.reason.code));
    expect(outcomes.toSorted()).toEqual(["fenced", "fenced", "fenced", "won"]);
  });

  test("a commit whose acknowledgement is lost is stored once, and its writer continues", async () => {
    const { js, log, through, takeOver, read } = await start();
    const proxy = await startProxy(nodes[0]);
    const writer = await takeOver(await through(proxy.url));
    const conflicts: string[] = [];
    proxy.intercept(
      "toClient",
      (chunk) => void conflicts.push(...(chunk.toString().match(/"err_code":10071/g) ?? [])),
    );
    const lost = proxy.cutAt("toClient", `${log.location.stream}","seq"`);
    await writer.append(writer.time, entry("a"));
    await lost;
    await writer.append(writer.time, entry("b"));
    expect(conflicts).not.toEqual([]);
    const stored = (await read(3)).commits.flatMap(({ entries }) => entries);
    expect(stored).toMatchObject([{ text: "a" }, { text: "b" }]);
    expect((await js.info(log.location.stream)).state.messages).toBe(3);
  });

  test("a stream that was deleted and recreated is not resumed at the old sequence", async () => {
    const { js, log, provide } = await start();
    await js.publish(log.location.subject, "old");
    const reader = new StreamReader(js, log.location, 0);
    cleanUp(() => reader.close());
    await expect.poll(() => reader.next()).toHaveLength(1);
    await js.manager.streams.delete(log.location.stream);
    await provide();
    for (const text of ["new", "newer"]) await js.publish(log.location.subject, text);
    await expect.poll(() => reader.next().catch(({ code }) => code)).toBe("stream_replaced");
  });
});

describe("a reader", () => {
  let server: Awaited<ReturnType<typeof startTestNats>>;
  beforeAll(async () => {
    server = await startTestNats();
  });

  test.each(["middle", "last"])(
    "recovers a lost %s message, even if nothing more is written",
    async (text) => {
      const { through, takeOver, read } = await bareLog(server.url);
      const writer = await takeOver();
      for (const each of ["middle", "last"]) await writer.append(writer.time, entry(each));
      const proxy = await startProxy(server);
      const lost = proxy.loseMessage("toClient", `"text":"${text}"`);
      expect(await read(3, await through(proxy.url))).toMatchObject({
        commits: { length: 3 },
        error: undefined,
      });
      await lost;
    },
  );

  test("fails on a stream that was deleted, or that ends before the reader's position", async () => {
    const { js, log } = await bareLog(server.url);
    await expect(new StreamReader(js, log.location, 5).next()).rejects.toMatchObject({
      code: "stream_replaced",
    });
    const reader = new StreamReader(js, log.location, 0);
    const waiting = reader.next().catch(() => {});
    await js.manager.streams.delete(log.location.stream);
    await waiting;
    await expect.poll(() => reader.next().catch(({ code }) => code)).toBe("stream_missing");
  });

  test("reads a log larger than NATS's client buffer, a few megabytes at a time", async () => {
    const { log, takeOver } = await bareLog(server.url);
    const writer = await takeOver();
    for (const _ of range(75)) await writer.append(writer.time, entry("x".repeat(950_000)));
    const reader = log.read();
    cleanUp(() => reader.close());
    const batches = [];
    for await (const commits of reader.upTo(76)) batches.push(commits.length);
    expect(reader.head.counter).toBe(76);
    expect(Math.max(...batches)).toBeLessThanOrEqual(5);
  });

  test("keeps one consumer through a backlog, a large message and a small one", async () => {
    const { js, log } = await bareLog(server.url);
    const add = vi.spyOn(js.manager.consumers, "add");
    const reader = new StreamReader(js, log.location, 0);
    cleanUp(() => reader.close());
    for (const length of [10, 900_000, 900_000, 10]) {
      await js.publish(log.location.subject, Buffer.alloc(length));
      expect((await reader.next()).map(({ data }) => data.length)).toEqual([length]);
    }
    expect(add).toHaveBeenCalledOnce();
  });

  test("shares its connection with many others, without asking for more than NATS will buffer", async () => {
    const { js, log, through } = await bareLog(
      (await startTestNats({ extraConfig: "max_pending: 24MB" })).url,
    );
    for (const _ of range(4)) await js.publish(log.location.subject, Buffer.alloc(950_000));
    const { js: client } = await through(js.nats.getServer());
    let [reconnects, receivedBytes, mostInFlight] = [0, 0, 0];
    client.onReconnect.add(() => reconnects++);
    const pulls = vi.spyOn(client.nats, "publish");
    const load = async () => {
      let count = 0;
      for await (const { data } of readToEnd(client, log.location)) {
        const asked = pulls.mock.calls.filter(([subject]) => subject.includes("MSG.NEXT")).length;
        // Each large pull request is answered with two messages.
        mostInFlight = Math.max(mostInFlight, asked * 2 * data.length - receivedBytes);
        [count, receivedBytes] = [count + 1, receivedBytes + data.length];
      }
      return count;
    };
    expect(await Promise.all(range(20).map(load))).toEqual(Array(20).fill(4));
    expect(reconnects).toBe(0);
    expect(mostInFlight).toBeLessThan(24 * 1024 * 1024);
  });

  test.each([0, 1, 256 * 1024, 3_000_000])("reads back a blob of %i bytes", async (length) => {
    const { log } = await bareLog(server.url);
    const bytes = Buffer.alloc(length, "ab");
    const ref = await writeBlob(log, "snap", [bytes.subarray(0, 5), bytes.subarray(5)], signal);
    const chunks = [];
    for await (const chunk of readBlob(log, "snap", ref)) chunks.push(chunk);
    expect(Buffer.concat(chunks).equals(bytes)).toBe(true);
  });
});
