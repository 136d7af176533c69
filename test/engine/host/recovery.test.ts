import fc from "fast-check";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { PartitionState } from "../../../src/engine/host/partition/partition-state.js";
import { Keyring } from "../../../src/engine/keyring/keyring.js";
import { blobLocation } from "../../../src/engine/log/blobs.js";
import { origin } from "../../../src/engine/log/commit.js";
import { readFence } from "../../../src/engine/log/fence.js";
import { LogWriter } from "../../../src/engine/log/log-writer.js";
import type { Store } from "../../../src/engine/state/store.js";
import { book, dayMs, hold, tally, visit } from "../../support/library.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import {
  codeOf,
  hostClock,
  minuteMs,
  type Note,
  note,
  noteActor,
  notesOn,
  plainClient,
  range,
  write,
} from "./fixtures.js";

let url: string;
beforeAll(async () => {
  ({ url } = await startTestNats());
});

async function start(settings = {}) {
  const deployment = notesOn(url, settings);
  const host = await deployment.host();
  const plain = await plainClient(url, deployment.namespace);
  const [log] = await deployment.logsOf("notes");
  const marks = async () => (await log.last())?.marks ?? {};
  const lines = async () => (await plain.direct({ actor: "note", key: "k", command: "get" })).result.lines;
  return { deployment, host, plain, log, marks, lines, js: await deployment.js() };
}

describe("live state, full replay, and snapshot plus tail", () => {
  const key = fc.constantFrom("a", "b", "c", "__proto__");
  const barcode = fc.constantFrom("1", "2", "3", "4");
  const toBook = (command: string, data: fc.Arbitrary<object> = fc.constant({})) =>
    fc.record({ actor: fc.constant("book"), key, command: fc.constant(command), data });
  const byReader = (actor: string, command: string) =>
    key.map((reader) => ({ actor, command, data: { reader } }));
  const commands = fc.oneof(
    { weight: 3, arbitrary: toBook("add", fc.record({ barcode })) },
    toBook("edit", fc.record({ barcode, shelf: key }, { requiredKeys: [] })),
    toBook("swapBarcodes", fc.record({ other: key })),
    { weight: 2, arbitrary: toBook("lend", fc.record({ days: fc.constantFrom(1, 1000) })) },
    toBook("return"),
    toBook("discard"),
    byReader("hold", "place"),
    byReader("visit", "enter"),
    byReader("visit", "leave"),
    fc
      .tuple(key, fc.constantFrom(dayMs, 1000 * dayMs))
      .map(([key, ttlMs]) => write(key, "", { data: { text: "a", ttlMs } })),
  );
  const batch = fc.array(fc.tuple(commands, fc.constantFrom("t1", "t2")), { minLength: 25, maxLength: 40 });

  /** Lists the live rows, with what each index finds for them. */
  function contents(stores: Store[], now: number): string[] {
    const lines = stores.flatMap((store) =>
      store.snapshot().flatMap(({ actor, tenant, shard, status, rows }) =>
        rows
          .filter(({ expiresAt = Number.POSITIVE_INFINITY }) => expiresAt > now)
          .map((row) => {
            const found = Object.values(actor.indexes).map((index) =>
              store
                .find(actor, tenant, shard)
                ?.find(index, String(index.valuesOf(row.value)), now)
                .map(({ key }) => key),
            );
            return JSON.stringify([actor.name, tenant, shard, status, row, found]);
          }),
      ),
    );
    return lines.sort();
  }

  test.each([1, 2, 3, 4])("agree (seed %i)", async (seed) => {
    const clock = hostClock();
    const load = vi.spyOn(PartitionState, "load");
    cleanUp(() => load.mockRestore());
    const actors = [book, tally, hold, visit, note];
    const groups = ["library", "branches", "notes"];
    const { deployment, host, plain, js } = await start({ actors, snapshotAfterBytes: 1 });
    const loadedStates = () => {
      const loaded = load.mock.settledResults.map(({ value }): PartitionState => value);
      load.mockClear();
      return loaded.filter(({ log }) => groups.includes(log.partition.group));
    };
    const live = loadedStates();
    const batches = fc.sample(batch, { seed, numRuns: 12 });
    const run = async (some: typeof batches) => {
      for (const [index, each] of some.entries()) {
        clock.advance((index % 3) * 0.3 * dayMs);
        const replies = await plain[index % 2 ? "direct" : "queued"](
          each.map(([one, tenant]) => ({ ...one, tenant })),
        );
        expect(replies.map(codeOf)).toContain("ok");
      }
    };
    await run(batches.slice(0, 8));
    for (const { log } of live)
      await expect.poll(async () => (await log.last())?.marks.snapshot).toBeDefined();
    await host.stop();

    // This host takes no snapshot, so that there are commits after the last one.
    const noSnapshots = { snapshotAfterBytes: 2 ** 30 };
    const second = await deployment.host(noSnapshots);
    const resumed = loadedStates();
    await run(batches.slice(8));
    await second.stop();
    const restart = async () => {
      await (await deployment.host(noSnapshots)).stop();
      return loadedStates();
    };
    const fromSnapshot = await restart();
    for (const group of groups) await js.manager.streams.purge(`${deployment.namespace}_snap_${group}`);
    const replayed = await restart();

    expect(fromSnapshot.map(({ snapshotBytes }) => snapshotBytes > 0)).toEqual([true, true, true]);
    expect(replayed.map(({ snapshotBytes }) => snapshotBytes)).toEqual([0, 0, 0]);
    const now = Math.max(...replayed.map(({ head }) => head.time));
    const [expected, ...others] = [resumed, fromSnapshot, replayed].map((each) =>
      contents(
        each.map(({ store }) => store),
        now,
      ),
    );
    expect(new Set(expected.map((line) => JSON.parse(line)[0]))).toEqual(
      new Set(actors.map(({ name }) => name)),
    );
    expect(others).toEqual([expected, expected]);
  });

  test("events of older versions are upcast", async () => {
    const { deployment, host, plain } = await start({ actors: [book, note] });
    await host.stop();
    const [log] = await deployment.logsOf("library");
    const { signing } = await new Keyring(log.js, deployment.masterKey).hostKeys(log.deployment);
    const from = { head: (await log.last()) ?? origin, checkpoints: {} };
    const writer = await LogWriter.takeOver(log, signing, from, 0, new AbortController().signal);
    const event = { type: "Added", v: 1, data: { code: 7 } };
    const old = { id: "1", caller: "admin", tenant: "default", actor: "book", key: "k", events: [event] };
    await writer.append(writer.time, [JSON.stringify(old)]);
    await deployment.host();
    const { result } = await plain.direct({ actor: "book", key: "k", command: "get" });
    expect(result).toEqual({ status: "shelved", barcode: "B7", shelf: "unsorted" });
  });
});

describe("a snapshot", () => {
  async function withSnapshot() {
    const started = await start({ snapshotAfterBytes: 1 });
    await started.plain.direct(write("k", "a", { id: "first" }));
    await expect.poll(started.marks).toHaveProperty("snapshot");
    await started.host.stop();
    const { snapshot } = await started.marks();
    if (!snapshot?.ids) throw new Error("no snapshot");
    return { ...started, blobs: { state: snapshot.state, ids: snapshot.ids } };
  }

  test.each([
    ["state", undefined],
    ["state", "junk\n"],
    [
      "state",
      '{"actor":"note","tenant":"default","shard":"","status":"absent"}\n[["k",{"lines":["forged"]}]]\n',
    ],
    ["ids", undefined],
    ["ids", "junk"],
  ] as const)("whose %s is replaced by %j is ignored", async (part, text) => {
    const { deployment, plain, log, lines, js, blobs } = await withSnapshot();
    const location = blobLocation(log, "snap", blobs[part].id);
    await js.purge(location);
    if (text) await js.publish(location.subject, text);
    await deployment.host();
    expect(await plain.direct(write("k", "a", { id: "first" }))).toMatchObject({ result: { line: 1 } });
    expect(await lines()).toEqual(["a"]);
    expect(deployment.logged).toContainEqual(
      expect.objectContaining({ message: "replaying without the snapshot" }),
    );
  });

  test("of another version of an actor is ignored, and replaced", async () => {
    const { deployment, marks, lines } = await withSnapshot();
    await deployment.host({
      actors: [noteActor({ version: 2, migrate: () => ({ lines: ["from the snapshot"] }) })],
    });
    expect(await lines()).toEqual(["a"]);
    await expect.poll(marks).toMatchObject({ snapshot: { actors: { note: 2 } } });
  });

  test("is kept with its predecessor, and older ones are deleted", async () => {
    const { deployment, plain, marks } = await start({ snapshotAfterBytes: 1 });
    for (const n of range(4)) {
      const { position } = await plain.direct(write("k", "x".repeat(1000 * 3 ** n)));
      await expect
        .poll(async () => (await marks()).snapshot?.at.counter)
        .toBeGreaterThanOrEqual(Number(position.split(":")[2]));
    }
    await expect.poll(() => deployment.messageCount("snap_notes")).toBe(4);
  });
});

describe("retention", () => {
  const retention = { notes: 3600 };
  const migrate = (older: unknown) => ({ ...(older as Note), lines: ["migrated", ...(older as Note).lines] });

  async function withNextBase(more = {}) {
    const clock = hostClock();
    const started = await start({ retention });
    await started.plain.direct(write("k", "a", more));
    await expect.poll(started.marks).toHaveProperty("nextBase");
    return { ...started, clock };
  }

  async function trimmed() {
    const started = await withNextBase();
    started.clock.advance(61 * minuteMs);
    await expect.poll(() => started.deployment.messageCount("log_1_notes_enam")).toBe(2);
    return started;
  }

  test("trims the log behind a compaction snapshot, starts a host from it, and keeps only the latest", async () => {
    const { deployment, host, plain, marks, lines, clock } = await trimmed();
    expect(await deployment.written()).toEqual([]);
    await plain.direct(write("k", "b"));
    await host.stop();
    await deployment.host();
    expect(await lines()).toEqual(["a", "b"]);
    await expect.poll(marks).toHaveProperty("nextBase");
    clock.advance(61 * minuteMs);
    await expect.poll(deployment.written).toEqual([]);
    await expect.poll(() => deployment.messageCount("base_notes")).toBe(1);
  });

  test("keeps a commit while its command ID is in the deduplication table", async () => {
    const day = { id: "day", remember: "24h" };
    const { deployment, plain, marks, clock } = await withNextBase(day);
    clock.advance(23 * 60 * minuteMs);
    for (const _ of range(20))
      expect(await plain.direct(write("k", "a", day))).toMatchObject({ result: { line: 1 } });
    expect(await marks()).not.toHaveProperty("base");
    clock.advance(61 * minuteMs);
    await expect.poll(deployment.written).toEqual([]);
  });

  test("does not trim behind a compaction snapshot that cannot be read back", async () => {
    const { deployment, js, marks, clock } = await withNextBase();
    await js.manager.streams.purge(`${deployment.namespace}_base_notes`);
    const lost = (await marks()).nextBase?.state.id;
    clock.advance(61 * minuteMs);
    await expect.poll(async () => (await marks()).nextBase?.state.id ?? lost).not.toBe(lost);
    expect(await marks()).not.toHaveProperty("base");
    expect(await deployment.written()).toEqual(["a"]);
  });

  test("does not trim behind a compaction snapshot from an older version of an actor", async () => {
    const { deployment, host, marks, lines, clock } = await withNextBase();
    await host.stop();
    clock.advance(61 * minuteMs);
    const actors = [noteActor({ version: 2 })];
    const upgraded = await deployment.host({ actors });
    await expect.poll(marks).toMatchObject({ nextBase: { actors: { note: 2 } } });
    await upgraded.stop();
    await deployment.host({ actors });
    expect(await lines()).toEqual(["a"]);
  });

  test("a compaction snapshot of an older version is migrated, or refused if the actor has no migrate", async () => {
    const { deployment, host, lines } = await trimmed();
    await host.stop();
    const unable = await deployment.host({ actors: [noteActor({ version: 2 })] });
    expect(unable.trouble()).toMatch(/version 1 of note.*migrate/);
    await unable.stop();
    await deployment.host({ actors: [noteActor({ version: 2, migrate })] });
    expect(await lines()).toEqual(["migrated", "a"]);
  });

  test("a host reports a missing compaction snapshot instead of starting without it", async () => {
    const { deployment, host, js } = await trimmed();
    await host.stop();
    await js.manager.streams.purge(`${deployment.namespace}_base_notes`);
    expect((await deployment.host()).trouble()).toMatch(/base\.1\.notes.* is missing/);
  });
});

describe("a log that has lost commits is not served", () => {
  test.each(["stopped", "idle", "busy"])(
    "when its last commit is deleted while the owner is %s",
    async (owner) => {
      const { deployment, host, plain, log, js } = await start();
      await plain.direct(write("k", "revoked"));
      if (owner === "stopped") await host.stop();
      if (owner === "idle") await expect.poll(async () => (await readFence(log)).fence?.counter).toBe(2);
      await js.manager.streams.deleteMessage(log.location.stream, 2);
      if (owner === "busy")
        expect(codeOf(await plain.direct(write("k", "b"), log.partition.name))).toBe("unavailable");
      await host.stop();
      expect((await deployment.host()).trouble()).toMatch(/ends at commit 1, but once reached 2/);
    },
  );

  test("when a commit in the middle is deleted, although other partitions are still served", async () => {
    const { deployment, host, plain, log, js } = await start();
    for (const text of "ab") await plain.direct(write("k", text));
    await host.stop();
    await js.manager.streams.deleteMessage(log.location.stream, 2);
    expect((await deployment.host()).trouble()).toContain(`the log stops at ${log.positionOf(2)}`);
    expect(codeOf(await plain.direct({ actor: "version", command: "next" }))).toBe("ok");
  });
});
