import { join } from "node:path";
import fc from "fast-check";
import { beforeAll, describe, expect, test, vi } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { builtInReactions } from "../../../src/actors/index.js";
import { ArchiveWriter } from "../../../src/engine/disk/archive.js";
import { PartitionLog } from "../../../src/engine/log/partition-log.js";
import { type Latch, refreshToken, revocationFeed } from "../../../src/index.js";
import { backUp, restore } from "../../../src/tools/backup/index.js";
import { hostClock, minuteMs, range } from "../../engine/host/fixtures.js";
import { deploymentOn } from "../../support/deployment.js";
import { lowerLimit } from "../../support/limits.js";
import { startProxy } from "../../support/nats/proxy.js";
import { cleanUp, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { collectEvents, first, sequences } from "../../support/samples/feeds.js";

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
});

async function running(settings = {}) {
  const deployment = deploymentOn(nats.url, settings);
  return { deployment, host: await deployment.host(), latch: await deployment.client() };
}

const frozen = (subject: unknown) => ({ type: "identity.frozen", subject: String(subject) });
const upTo = (last: number, after = 0) => range(last - after).map((index) => after + index + 1);

describe("on one deployment", () => {
  let deployment: ReturnType<typeof deploymentOn>;
  let latch: Latch;
  beforeAll(async () => {
    ({ deployment, latch } = await running());
    await deployment.js();
  });

  test("the wire command numbers each namespace of each tenant from 1", async () => {
    const send = (key: string, tenant?: string) =>
      latch.send({ actor: "revocationFeed", key, tenant, command: "publish", data: frozen("i-1") });
    const replies = [await send("a"), await send("a"), await send("b"), await send("a", "other")];
    expect(replies.map(({ result }) => result.sequence)).toEqual([1, 2, 1, 1]);
    expect(await first(2, latch.revocations.watch({ namespace: "a", after: 0 }))).toEqual(
      [1, 2].map((sequence) => ({
        namespace: "a",
        sequence,
        ...frozen("i-1"),
        time: expect.any(Number),
        cursor: expect.any(String),
      })),
    );
  });

  test("a live subscriber receives only later events, from its own namespace and tenant", async () => {
    await latch.revocations.publish("live", frozen("before"));
    const { events } = collectEvents(latch.revocations.watch({ namespace: "live" }));
    await latch.revocations.publish("live", frozen("theirs"), { tenant: "other" });
    await latch.revocations.publish("live-2", frozen("next door"));
    await Promise.all(range(500).map((each) => latch.revocations.publish("live", frozen(each))));
    await expect.poll(() => sequences(events)).toEqual(upTo(501, 1));
    expect(events.map(({ subject }) => subject)).toEqual(range(500).map(String));
  });

  test("a feed resumes from any sequence number or cursor, wherever it falls within a commit", async () => {
    const [batchSizes] = fc.sample(fc.array(fc.nat(4), { minLength: 90, maxLength: 90 }), {
      seed: 8,
      numRuns: 1,
    });
    for (const count of batchSizes) {
      const namespaces = [...range(count === 4 ? 0 : count).map(() => "resumed"), "noise"];
      await Promise.all(namespaces.map((namespace) => latch.revocations.publish(namespace, frozen("x"))));
    }
    const { sequence: last } = await latch.revocations.publish("resumed", frozen("last"));
    const all = await first(last, latch.revocations.watch({ namespace: "resumed", after: 0 }));
    expect(sequences(all)).toEqual(upTo(last));
    for (const { sequence, cursor } of all.filter((_, index) => index % 4 === 0 && index < last - 1)) {
      for (const after of [sequence, cursor]) {
        const rest = await first(last - sequence, latch.revocations.watch({ namespace: "resumed", after }));
        expect(rest).toEqual(all.slice(sequence));
      }
    }
  });

  test("a subscriber that falls behind the shared tail reads from the log, and blocks no other", async () => {
    lowerLimit("feedTailBytes", 2000);
    const slow = latch.revocations.watch({ namespace: "slow", after: 0 })[Symbol.asyncIterator]();
    cleanUp(() => slow.return());
    const { events } = collectEvents(latch.revocations.watch({ namespace: "slow", after: 0 }));
    await latch.revocations.publish("slow", frozen(0));
    const read = [(await slow.next()).value];
    const details = { padding: "x".repeat(1500) };
    for (const _ of range(20)) {
      await Promise.all(range(50).map(() => latch.revocations.publish("slow", { ...frozen(1), details })));
    }
    await expect.poll(() => events.length).toBe(1001);
    while (read.length < 1001) read.push((await slow.next()).value);
    expect(sequences(read)).toEqual(upTo(1001));
  });

  test("subscribers share one consumer, and all complete when the client closes", async () => {
    const own = await deployment.client({ tenant: "sharing" });
    const [js, [log]] = [await deployment.js(), await deployment.logsOf("feeds")];
    const consumers = async () => (await js.info(log.location.stream)).state.consumer_count;
    await expect.poll(consumers).toBe(0);
    const subscribers = range(50).map(() => collectEvents(own.permissions.watch()));
    await own.permissions.publish({ type: "grant", subject: "s", resource: "r", relation: "viewer" });
    await expect.poll(() => subscribers.every(({ events }) => events.length === 1)).toBe(true);
    await expect.poll(consumers).toBe(1);
    await own.close();
    await expect.poll(() => subscribers.every(({ end }) => end === "complete")).toBe(true);
  });

  test("a starting point that does not belong to the feed is refused", async () => {
    await latch.revocations.publish("short", frozen(1));
    const [{ cursor }] = await first(1, latch.revocations.watch({ namespace: "short", after: 0 }));
    const from = (after: unknown, namespace = "short") =>
      first(1, latch.revocations.watch({ namespace, after }));
    const foreign = cursor.replace(/^\w+/, "0".repeat(16));
    for (const after of [2, -1, 1.5, "", "soon", null, foreign, cursor.replace(/-\d+-/, "-999999-")]) {
      await expect(from(after), String(after)).rejects.toMatchObject({ code: "invalid_cursor" });
    }
    await expect(from(cursor, "another")).rejects.toThrow("not of this feed");
    await expect(from(1, "empty")).rejects.toThrow("has not reached 1");
    expect(() => latch.revocations.watch({ namespace: "" })).toThrow("namespace");
    expect(() => latch.revocations.watch({ afer: 0 })).toThrow('unknown field "afer"');
  });

  test("permission changes are filtered on each field, live and resumed", async () => {
    const changes = [
      ["grant", "user:ada", "doc:1", "editor"],
      ["revoke", "user:ada", "docs:1", "viewer"],
      ["modify", "group:ops", "doc:2", "viewer"],
      ["revoke", "user:adam", "doc:10", "editor"],
    ];
    const filters = [
      [{}, [1, 2, 3, 4]],
      [{ subject: "*", type: "*" }, [1, 2, 3, 4]],
      [{ subject: "user:ada" }, [1, 2]],
      [{ resource: "doc:*" }, [1, 3, 4]],
      [{ relation: "viewer", subject: ["group:*", "user:bob"] }, [3]],
      [{ type: "revoke", resource: "doc:*" }, [4]],
    ];
    const live = filters.map(([filter]) => collectEvents(latch.permissions.watch(filter)));
    for (const [type, subject, resource, relation] of changes) {
      await latch.permissions.publish({ type, subject, resource, relation });
    }
    await expect
      .poll(() => live.map(({ events }) => sequences(events)))
      .toEqual(filters.map(([, want]) => want));
    const resumed = latch.permissions.watch({ resource: "doc:*", after: live[0].events[0].cursor });
    expect(sequences(await first(2, resumed))).toEqual([3, 4]);
    for (const filter of [
      { resource: "doc*" },
      { subject: [] },
      { type: "granted" },
      { resources: "doc:1" },
    ]) {
      expect(() => latch.permissions.watch(filter)).toThrow(
        expect.objectContaining({ code: "invalid_option" }),
      );
    }
  });

  test("keys, frozen subjects, sessions and refresh families reach their tenant's own feed", async () => {
    const own = await deployment.client({ tenant: "acme" });
    const { events } = collectEvents(own.revocations.watch({ after: 0 }));
    const key = await own.apiKeys.create({ name: "ci", scopes: [], owner: "ada" });
    const session = await own.sessions.create({ userId: "ada" });
    const terms = { userId: "ada", clientId: "app", scopes: [], verifier: "0".repeat(64) };
    const family = await own.actor(refreshToken).issue(terms);
    await own.apiKeys.revoke(key.id);
    await own.apiKeys.revoke(key.id);
    await own.subjects.freeze("ada", { reason: "fraud" });
    await own.send({ actor: "signOut", command: "request", data: { userId: "ada" } });
    await expect.poll(() => sequences(events)).toEqual([1, 2, 3, 4]);
    const hers = { reason: "sign_out", details: { userId: "ada" } };
    expect(events.toSorted((a, b) => a.type.localeCompare(b.type))).toMatchObject([
      { type: "apiKey.revoked", subject: key.id, namespace: "latchlog", details: { owner: "ada" } },
      { type: "refreshToken.revoked", subject: family.id, ...hers },
      { type: "session.ended", subject: session.id, ...hers },
      { type: "subject.frozen", subject: "ada", reason: "fraud" },
    ]);
    expect(events.find(({ type }) => type === "subject.frozen").details).toBeUndefined();
  });

  test("a burst over many tenants arrives in order, in far fewer commands than events", async () => {
    const tenants = range(4).map((each) => `burst-${each}`);
    await Promise.all(
      range(4000).map((each) => latch.subjects.freeze(`u-${each}`, { tenant: tenants[each % 4] })),
    );
    for (const [index, tenant] of tenants.entries()) {
      const events = await first(1000, latch.revocations.watch({ tenant, after: 0 }));
      expect(events.map(({ subject }) => subject)).toEqual(
        range(1000).map((each) => `u-${each * 4 + index}`),
      );
    }
    const entries = (await deployment.entriesOf("feeds")).filter(({ tenant }) => tenants.includes(tenant));
    expect(entries.length).toBeLessThan(400);
  });
});

test("a revocation that is relayed again after its command ID is forgotten is not numbered again", async () => {
  const clock = hostClock();
  const keys = builtInReactions.find(({ name }) => name === "feedSubjects");
  const { flush } = keys;
  cleanUp(() => Object.assign(keys, { flush }));
  // The first host relays the revocation, and stops before it can checkpoint its progress.
  keys.flush = async (items, context) => {
    await flush(items, context);
    throw new Error("the host is dying");
  };
  const { deployment, host, latch } = await running();
  await latch.subjects.freeze("ada");
  await first(1, latch.revocations.watch({ after: 0 }));
  await host.stop();

  // The second host cannot relay, and runs until the deduplication window has passed.
  keys.flush = () => Promise.reject(new Error("the feed is out of reach"));
  const second = await deployment.host();
  clock.advance(25 * 60 * minuteMs);
  const remembered = async () =>
    (await latch.status()).partitions.filter(
      ({ name, rememberedIds }) => /feeds/.test(name) && rememberedIds,
    );
  await expect.poll(remembered).toEqual([]);
  keys.flush = flush;
  await latch.subjects.freeze("bob", { id: "no deadline" });
  const events = await first(2, latch.revocations.watch({ after: 0 }));
  expect(events.map(({ subject }) => subject)).toEqual(["ada", "bob"]);
  expect(await latch.actor(revocationFeed, "latchlog").get({}, { id: "read" })).toMatchObject({
    sequence: 2,
  });
  await second.stop();
});

test("a subscriber misses nothing while its connection is down", async () => {
  const { deployment, latch } = await running();
  const proxy = await startProxy(nats);
  const remote = await deployment.client({ servers: proxy.url, ignoreClusterUpdates: true });
  const { events } = collectEvents(remote.revocations.watch({ namespace: "n", after: 0 }));
  for (const each of range(30)) {
    await latch.revocations.publish("n", frozen(each));
    if (each !== 10) continue;
    await expect.poll(() => events.length).toBe(11);
    proxy.cut();
  }
  await expect.poll(() => sequences(events)).toEqual(upTo(30));
});

test("after a restore an old cursor is refused, but sequence numbers and built-in revocations continue", async () => {
  const { deployment, latch } = await running();
  for (const each of range(40)) await latch.subjects.freeze(`u-${each}`);
  const [{ cursor }] = await first(40, latch.revocations.watch({ after: 0 }));
  const file = join(tempFolder(), "backup");
  await backUp(await deployment.js(), file);
  const copy = deploymentOn(nats.url);
  const { masterKey } = deployment;
  await restore(file, { into: { nats: { servers: nats.url } }, masterKey, namespace: copy.namespace });
  await copy.host({ masterKey });
  const restored = await copy.client();
  await expect(first(1, restored.revocations.watch({ after: cursor }))).rejects.toMatchObject({
    code: "log_replaced",
  });
  await restored.subjects.freeze("later");
  const all = await first(41, restored.revocations.watch({ after: 0 }));
  expect(all.map(({ subject }) => subject)).toEqual([...range(40).map((each) => `u-${each}`), "later"]);
  for (const after of [3, all[2].cursor]) {
    expect(await first(38, restored.revocations.watch({ after }))).toEqual(all.slice(3));
  }
});

test("a revocation in a backup reaches the restored feed, even if it was committed during the backup", async () => {
  const { deployment, latch } = await running();
  await latch.subjects.freeze("ada");
  await first(1, latch.revocations.watch({ after: 0 }));
  const js = await deployment.js();
  const logs = await deployment.logsOf("access");
  async function freezeAndRelay() {
    const { position } = await latch.subjects.freeze("bob");
    const log = logs.find(({ partition }) => position.includes(partition.name));
    const { counter } = await reading(log);
    await expect
      .poll(async () => (await reading(log)).marks.reactions.feedSubjects.counter)
      .toBeGreaterThanOrEqual(counter);
  }
  const { last } = PartitionLog.prototype;
  const reading = (log: PartitionLog) => last.call(log);
  let meanwhile: Promise<void> | undefined;
  // The heads are read once the manifest is written.
  const added = vi.spyOn(ArchiveWriter.prototype, "add");
  vi.spyOn(PartitionLog.prototype, "last").mockImplementation(async function () {
    if (this.js === js && this.partition.group === "access" && added.mock.calls.length > 0) {
      meanwhile ??= freezeAndRelay();
      await meanwhile;
    }
    return reading(this);
  });
  cleanUp(() => vi.restoreAllMocks());
  const file = join(tempFolder(), "backup");
  await backUp(js, file);
  const [copy, { masterKey }] = [deploymentOn(nats.url), deployment];
  await restore(file, { into: { nats: { servers: nats.url } }, masterKey, namespace: copy.namespace });
  await copy.host({ masterKey });
  const restored = await copy.client();
  await restored.subjects.freeze("later");
  const events = await first(2, restored.revocations.watch({ after: 0 }));
  expect(events.map(({ subject }) => subject)).toEqual(["ada", "bob"]);
});

test("resuming from events that retention has trimmed is an error, never a silent gap", async () => {
  const clock = hostClock();
  const { deployment, latch } = await running({ retention: { feeds: 3600 } });
  const publish = (id: string) => latch.revocations.publish("n", frozen(id), { id });
  const from = (after: unknown) => first(1, latch.revocations.watch({ namespace: "n", after }));
  const { position } = await publish("1");
  const [{ cursor }] = await from(0);
  const log = (await deployment.logsOf("feeds")).find(({ partition }) => position.includes(partition.name));
  await expect.poll(async () => (await log.last()).marks.nextBase).toBeDefined();
  clock.advance(61 * minuteMs);
  await expect.poll(() => log.at(Number(cursor.split("-")[1]))).toBeUndefined();
  await expect(from(cursor)).rejects.toMatchObject({ code: "feed_trimmed" });
  await publish("2");
  await expect(from(0)).rejects.toMatchObject({ code: "feed_trimmed" });
  expect(await from(1)).toMatchObject([{ sequence: 2 }]);
});
