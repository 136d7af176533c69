import { beforeAll, describe, expect, test } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { blobLocation } from "../../../src/engine/log/blobs.js";
import { readFence } from "../../../src/engine/log/fence.js";
import { apiKeyIndex, defineProjection } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { outcomeOf, statusesOf, statusOf } from "../../support/followers.js";
import { book, tally } from "../../support/library.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestNats } from "../../support/nats/servers.js";

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
});

const aKey = { name: "ci", scopes: [] };

/** A user-defined projection that also counts how many books came from a snapshot and how many from events. */
function barcodes({ version = 1, seeded = true, read = (barcode: string) => barcode } = {}) {
  const take =
    (how) =>
    (model, { barcode }, { key }) => {
      model.books.set(key, read(barcode));
      model[how]++;
    };
  return defineProjection({
    name: "barcodes",
    version,
    initial: () => ({ books: new Map(), seeds: 0, events: 0 }),
    folds: (fold) => [
      fold(book, {
        on: { Added: take("events"), Edited: take("events") },
        seed: seeded ? take("seeds") : undefined,
      }),
    ],
    reads: (model) => ({
      all: () => [...model.books.values()].sort(),
      origins: () => ({ seeds: model.seeds, events: model.events }),
    }),
  });
}

async function setUp(settings = {}) {
  const deployment = deploymentOn(nats.url, { actors: [book, tally], ...settings });
  const host = await deployment.host();
  const latch = await deployment.client();
  const add = (barcode) => latch.actor(book, barcode).add({ barcode });
  /** Returns the log of the partition that received the commands. */
  async function logOf(group) {
    const logs = await deployment.logsOf(group);
    const { partition } = (await deployment.commitsOf(group)).toSorted((a, b) => b.counter - a.counter)[0];
    return logs.find((log) => log.partition.name === partition);
  }
  return { deployment, host, latch, add, logOf };
}

/** Puts books a and b in a snapshot, and c in the log after it. */
async function withSnapshot() {
  const context = await setUp({ snapshotAfterBytes: 1 });
  await Promise.all(["a", "b"].map(context.add));
  const log = await context.logOf("library");
  await expect.poll(async () => (await log.last()).marks.snapshot).toBeDefined();
  await context.host.stop();
  await context.deployment.host({ snapshotAfterBytes: 2 ** 30 });
  await context.add("c");
  return { ...context, log };
}

describe("a user's projection starts", () => {
  test("from a snapshot and the commits after it", async () => {
    const { latch } = await withSnapshot();
    const books = await latch.follow(barcodes());
    expect([books.all(), books.origins()]).toEqual([["a", "b", "c"], { seeds: 2, events: 1 }]);
    await books.rebuild({ fromLog: true });
    expect([books.all(), books.origins()]).toEqual([["a", "b", "c"], { seeds: 0, events: 3 }]);
  });

  test("from the whole log if it has no seed", async () => {
    const { latch } = await withSnapshot();
    expect((await latch.follow(barcodes({ seeded: false }))).origins()).toEqual({ seeds: 0, events: 3 });
  });

  test("with a new read model when its version changes, while the old version keeps running", async () => {
    const { latch } = await withSnapshot();
    const old = await latch.follow(barcodes());
    const changed = await latch.follow(barcodes({ version: 2, read: (barcode) => barcode.toUpperCase() }));
    expect([old.all(), changed.all()]).toEqual([
      ["a", "b", "c"],
      ["A", "B", "C"],
    ]);
  });

  test.each(["missing", "altered"])("from the log if the snapshot is %s", async (damage) => {
    const { latch, log } = await withSnapshot();
    const location = blobLocation(log, "snap", (await log.last()).marks.snapshot.state.id);
    const { data } = await log.js.last(location);
    await log.js.purge(location);
    if (damage === "altered")
      await log.js.publish(location.subject, data.toString().replaceAll('"a"', '"x"'));
    const books = await latch.follow(barcodes());
    expect([books.all(), books.origins()]).toEqual([["a", "b", "c"], { seeds: 0, events: 3 }]);
  });

  test("only once a host has served its actors", async () => {
    const { latch } = await setUp({ actors: [] });
    await expect(latch.follow(barcodes())).rejects.toMatchObject({ code: "unknown_group" });
  });
});

describe("under load", () => {
  test("a rebuild never refuses a key, goes back in time, or loses or repeats a change", async () => {
    const { deployment, latch } = await setUp({ snapshotAfterBytes: 20_000 });
    const keys = await (await deployment.client()).follow(apiKeyIndex);
    const emitted = [];
    keys.changes.subscribe(({ key }) => emitted.push(key));
    const [created, wrong] = [[], []];
    let done = false;
    async function writer() {
      while (!done) {
        const key = await latch.apiKeys.create(aKey);
        const verdicts = [keys.verifyFresh("lk_none"), keys.verifyFresh(key.secret)];
        const outcomes = (await Promise.all(verdicts)).map(outcomeOf).join();
        if (outcomes !== "unknown,valid") wrong.push(outcomes);
        created.push(key);
      }
    }
    const reader = setInterval(() => {
      wrong.push(
        ...created
          .slice(-20)
          .map(({ secret }) => outcomeOf(keys.verify(secret)))
          .filter((it) => it !== "valid"),
      );
    });
    const writers = Array.from({ length: 8 }, writer);
    let rebuilds = 0;
    while (rebuilds < 10 || created.length < 300) await keys.rebuild({ fromLog: rebuilds++ % 2 === 0 });
    done = true;
    await Promise.all(writers);
    clearInterval(reader);
    expect(wrong).toEqual([]);
    expect(emitted.toSorted()).toEqual(created.map(({ id }) => id).toSorted());
    expect(statusOf(keys)).toMatchObject({ state: "live", rebuilding: false, rebuilds });
  });

  test("neither a read nor a listener sees half a commit", async () => {
    const { latch, add } = await setUp();
    await Promise.all(["a", "b"].map(add));
    const seen = new Set();
    let books: { all(): string[] } | undefined;
    const recordRead = () => books && seen.add(books.all().join());
    // A microtask is the earliest that other code could run after the first of a swap's two events.
    const read = (barcode) => {
      queueMicrotask(recordRead);
      return barcode;
    };
    books = await latch.follow(barcodes({ read }));
    books.changes.subscribe(recordRead);
    for (let i = 0; i < 20; i++) await latch.actor(book, "a").swapBarcodes({ other: "b" });
    await books.catchUp();
    expect(books.origins().events).toBe(42);
    expect([...seen]).toEqual(["a,b"]);
  });
});

describe("an event that a projection cannot handle", () => {
  test("stops the follower with its position, is never skipped, and affects no other follower", async () => {
    const { latch, add } = await setUp();
    let isFixed = false;
    const reads = [];
    const projection = barcodes({
      read(barcode) {
        if (barcode !== "bad" || isFixed) return barcode;
        queueMicrotask(() => reads.push(books.isFresh()));
        throw new Error("no such barcode");
      },
    });
    const books = await latch.follow(projection, { maxStalenessMs: 60_000 });
    const healthy = await latch.follow(barcodes());
    const [, { position }] = await Promise.all(["a", "bad"].map(add));
    await expect.poll(() => statusOf(books).state).toBe("stopped");
    const stopped = {
      code: "projection_stopped",
      message: `barcodes stopped at ${position}, on book.Added: no such barcode`,
    };
    expect(statusOf(books).error).toMatchObject(stopped);
    expect(reads).toEqual([false]);
    expect(() => books.all()).toThrow(position);
    await expect(books.waitFor(position)).rejects.toMatchObject({ code: "stale" });
    await expect(books.rebuild()).rejects.toMatchObject(stopped);
    await expect(latch.follow(projection)).rejects.toMatchObject(stopped);

    // The stopped follower has released its lease. Otherwise this call would wait for a minute.
    await latch.actor(book, "c").add({ barcode: "c" }, { until: "everywhere", timeoutMs: 20_000 });
    expect(healthy.all()).toEqual(["a", "bad", "c"]);

    isFixed = true;
    const statuses = statusesOf(books);
    await books.rebuild();
    expect([...new Set(statuses.map(({ phase }) => phase))]).toEqual([
      "stopped",
      "restarting",
      "rebuilding",
      "live",
    ]);
    expect(statuses[1]).toMatchObject({ state: "stopped", rebuilding: true });
    await books.waitFor((await add("d")).position);
    expect(books.all()).toEqual(["a", "bad", "c", "d"]);
    expect(statusOf(books)).toMatchObject({ state: "live", error: undefined });
  });
});

test("a status subscriber can close its follower during a rebuild, and reads fail at once", async () => {
  const { latch } = await setUp();
  const books = await latch.follow(barcodes());
  const freshAfterClose = [];
  books.status.subscribe(({ phase }) => {
    if (phase !== "rebuilding") return;
    void books.close();
    freshAfterClose.push(books.isFresh());
  });
  await expect(books.rebuild()).rejects.toMatchObject({ code: "closed" });
  expect(freshAfterClose).toEqual([false]);
});

describe("a follower detects", () => {
  test("a log that was trimmed past its position, and restarts from the compaction snapshot", async () => {
    const { deployment, latch, logOf } = await setUp({ retention: { library: 1 } });
    // A commit is kept while its command IDs are in the deduplication table, so use a short deadline.
    const add = (barcode) => latch.actor(book, barcode).add({ barcode }, { deadline: Date.now() + 2000 });
    const proxy = await startProxy(nats);
    const books = await (await deployment.client({ servers: proxy.url })).follow(barcodes());
    proxy.blackhole();
    await add("a");
    await add("b");
    const log = await logOf("library");
    const { seq } = await log.last();
    await expect.poll(() => log.at(seq)).toBeUndefined();
    proxy.cut();
    proxy.heal();
    await expect.poll(() => statusOf(books)).toMatchObject({ state: "live", rebuilds: 1 });
    expect([books.all(), books.origins()]).toEqual([["a", "b"], { seeds: 2, events: 0 }]);
    await books.rebuild({ fromLog: true });
    expect(books.all()).toEqual(["a", "b"]);
    await expect(latch.follow(barcodes({ seeded: false }))).rejects.toThrow("give its fold of book a `seed`");
  });

  test.each(["its last commit", "every commit"])(
    "a log that has lost %s, and does not accept a revoked key again",
    async (loss) => {
      const { host, latch, logOf } = await setUp();
      const { id, secret } = await latch.apiKeys.create(aKey);
      const keys = await latch.follow(apiKeyIndex, { maxStalenessMs: 1000 });
      await latch.apiKeys.revoke(id, { until: "everywhere" });
      await host.stop();
      await keys.catchUp();
      const log = await logOf("access");
      if (loss === "every commit") await log.js.purge(log.location);
      else await log.js.manager.streams.deleteMessage(log.location.stream, (await log.last()).seq);
      await expect
        .poll(() => statusOf(keys))
        .toMatchObject({ state: "stale", error: { code: "log_truncated" } });
      expect(outcomeOf(keys.verify(secret))).toBe("stale");
    },
  );

  test("a log that lost its last commit before the follower started, and refuses to start", async () => {
    const { host, latch, logOf } = await setUp();
    await latch.apiKeys.disable((await latch.apiKeys.create(aKey)).id);
    const log = await logOf("access");
    const { seq, counter } = await log.last();
    await expect.poll(async () => (await readFence(log)).fence.counter).toBe(counter);
    await host.stop();
    await log.js.manager.streams.deleteMessage(log.location.stream, seq);
    await expect(latch.follow(apiKeyIndex)).rejects.toMatchObject({ code: "log_truncated" });
  });

  test("a deployment that was deleted and recreated, and discards the old state", async () => {
    const { deployment, host, latch } = await setUp();
    const old = await latch.apiKeys.create(aKey);
    const keys = await latch.follow(apiKeyIndex, { maxStalenessMs: 1000, reportUsage: false });
    await host.stop();
    const { streams } = (await deployment.js()).manager;
    for (const name of await streams.names(`${deployment.namespace}.>`).next()) await streams.delete(name);
    await expect.poll(() => outcomeOf(keys.verify(old.secret))).toBe("stale");

    await deployment.host();
    const { secret } = await (await deployment.client()).apiKeys.create(aKey);
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("valid");
    expect(outcomeOf(keys.verify(old.secret))).toBe("unknown");
  });

  test("a commit that no host signed, and stops there", async () => {
    const { host, latch, logOf } = await setUp();
    const { secret } = await latch.apiKeys.create(aKey);
    const keys = await latch.follow(apiKeyIndex, { reportUsage: false });
    const statuses = statusesOf(keys);
    await host.stop();
    const log = await logOf("access");
    const { data, hash, counter } = await log.last();
    await log.js.publish(
      log.location.subject,
      JSON.stringify({ ...JSON.parse(data), counter: counter + 1, prev: hash }),
    );
    await expect
      .poll(() => statuses.at(-1))
      .toMatchObject({ state: "stopped", error: { code: "log_damaged" } });
    expect(statuses.at(-1).error.message).toContain(log.positionOf(counter + 1));
    expect(outcomeOf(keys.verify(secret))).toBe("stale");
  });
});
