import { setImmediate as nextTurn } from "node:timers/promises";
import { inspect } from "node:util";
import { beforeAll, expect, test, vi } from "vitest";
import { apiKeyIndex, RefusedError, UnsettledError } from "../../../src/index.js";
import { lowerLimit } from "../../support/limits.js";
import { startProxy } from "../../support/nats/proxy.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { codeOf, minuteMs, note, notesOn, range, write } from "../host/fixtures.js";

let server: Awaited<ReturnType<typeof startTestNats>>;
beforeAll(async () => {
  server = await startTestNats();
});

async function start(settings = {}) {
  const deployment = notesOn(server.url, settings);
  return { deployment, host: await deployment.host(), latch: await deployment.client() };
}

async function unsettled<T>(call: Promise<T>): Promise<UnsettledError<T>> {
  const error = await call.catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UnsettledError);
  return error;
}

/** Shifts this process's wall clock by `ms` while `during` runs. */
async function later<T>(ms: number, during: () => Promise<T>): Promise<T> {
  const now = Date.now.bind(Date);
  const spy = vi.spyOn(Date, "now").mockImplementation(() => now() + ms);
  cleanUp(() => spy.mockRestore());
  return during().finally(() => spy.mockRestore());
}

test("commands sent in one event-loop turn share a commit, and a refusal is a RefusedError with a position", async () => {
  const { latch } = await start();
  const results = await Promise.all(range(50).map(() => latch.actor(note, "k").write({ text: "a" })));
  expect(new Set(results.map(({ position }) => position)).size).toBe(1);
  const error = await latch
    .actor(note, "k")
    .refuse()
    .catch((thrown) => thrown);
  expect(error).toBeInstanceOf(RefusedError);
  expect(error).toMatchObject({ code: "no", position: expect.any(String) });
});

test.each([
  [200, 64],
  [800, 200],
])(
  "%i replies reach their callers in order, %i at a time, and close() waits for them",
  async (count, part) => {
    const { latch } = await start();
    const lines: number[] = [];
    let seenAfterFirstTurn: Promise<number>;
    for (const _ of range(count)) {
      void latch
        .actor(note, "k")
        .write({ text: "a" }, { lane: "direct" })
        .then(({ line }) => {
          seenAfterFirstTurn ??= nextTurn().then(() => lines.length);
          lines.push(line);
        });
    }
    await latch.close();
    expect(lines).toEqual(range(count).map((index) => index + 1));
    expect(await seenAfterFirstTurn).toBe(part);
  },
);

test("a client that does not know an actor has its commands routed by a host", async () => {
  const { deployment } = await start();
  const latch = await deployment.client({ actors: [], tenant: "ours" });
  for (const lane of ["queued", "direct"] as const) await latch.send(write("k", lane), { lane });
  expect(await deployment.entriesOf("notes")).toMatchObject([{ tenant: "ours" }, { tenant: "ours" }]);
});

test("the client rejects an invalid command with a specific code, and sends nothing", async () => {
  const { deployment, latch } = await start();
  const cycle: Record<string, unknown> = {};
  cycle.self = cycle;
  const whisper = { actor: "note", key: "k", command: "whisper", data: { text: "hunter2" } };
  const bodies = [{ data: cycle }, { data: { text: 1n } }, { data: { text: "x".repeat(300_000) } }, whisper];
  const replies = await Promise.all(
    bodies.map((body) => latch.send(write("k", "a", body), { lane: "queued" })),
  );
  expect(replies.map(codeOf)).toEqual(["too_deep", "invalid_input", "too_large", "direct_only"]);
  await expect(latch.enqueue(whisper)).rejects.toMatchObject({ code: "direct_only" });
  await expect(latch.enqueue(write("k", "a", { data: {} }))).rejects.toMatchObject({ code: "invalid_input" });
  await expect(latch.send(write("k", "a"), { timeoutMs: Number.NaN })).rejects.toMatchObject({
    code: "invalid_option",
  });
  expect(
    (await (await deployment.js()).info(`${deployment.namespace}_queue_1_notes_enam`)).state.last_seq,
  ).toBe(0);
});

test.each([
  ["queued", "timeout"],
  ["direct", "unavailable"],
] as const)(
  "with no host, a %s call fails with %s, and retry() creates one key and returns its secret",
  async (lane, code) => {
    const { deployment, host, latch } = await start();
    await host.stop();
    const error = await unsettled(
      latch.apiKeys.create({ name: "ci", scopes: [] }, { lane, timeoutMs: 1000 }),
    );
    expect(error.code).toBe(code);
    await deployment.host();
    const { id, secret } = await error.retry();
    expect((await latch.follow(apiKeyIndex)).verify(secret)).toMatchObject({ valid: true, key: { id } });
    expect(await error.retry()).toMatchObject({ id, secret });
    expect(await deployment.entriesOf("access")).toHaveLength(1);
    expect(inspect(error, { depth: 9, showHidden: true })).not.toContain(secret);
  },
);

test.each([
  ["queued", "toClient", '"result":{"line"'],
  ["queued", "toClient", '_queue_1_notes_enam","seq"'],
  ["direct", "toClient", '"result":{"line"'],
  ["direct", "toServer", '"command":"write"'],
] as const)(
  "a %s call survives a lost message (%s, %s), and is applied once",
  async (lane, direction, text) => {
    const { deployment } = await start();
    const proxy = await startProxy(server);
    const latch = await deployment.client({ servers: proxy.url });
    const lost = proxy.loseMessage(direction, text);
    expect(await latch.actor(note, "k").write({ text: "a" }, { lane })).toMatchObject({ line: 1 });
    await lost;
    await latch.actor(note, "k").write({ text: "b" }, { lane });
    expect(await deployment.written()).toEqual(["a", "b"]);
  },
);

test("a retry is refused once the deduplication window may have passed", async () => {
  const { host, latch } = await start();
  await host.stop();
  const error = await unsettled(latch.send(write("k", "a", { id: "mine" }), { timeoutMs: 50 }));
  await expect(later(11 * minuteMs, () => error.retry())).rejects.toMatchObject({ code: "outcome_unknown" });
});

test("a missed deadline is deadline_exceeded if the command cannot have been applied, and otherwise outcome_unknown", async () => {
  const { latch } = await start();
  const late = write("k", "a", { deadline: 1 });
  expect(codeOf(await latch.send(late))).toBe("deadline_exceeded");
  const sentLongAgo = await later(-minuteMs, async () => ({ reply: latch.send(late) }));
  await expect(sentLongAgo.reply).rejects.toMatchObject({ code: "outcome_unknown" });
});

test("commands enqueued while no host runs are applied once, in order, when one starts", async () => {
  const { deployment, host, latch } = await start();
  await host.stop();
  const texts = range(2500).map(String);
  await Promise.all(texts.map((text) => latch.enqueue(write(text, text))));
  const second = await deployment.host();
  await latch.send(write("k", "last"));
  await second.stop();
  await deployment.host();
  await latch.send(write("k", "after"));
  expect(await deployment.written()).toEqual([...texts, "last", "after"]);
});

test("a full queue rejects new commands, drops none, and accepts commands again once a host drains it", async () => {
  const { deployment, host, latch } = await start({ queueBytes: 20_000 });
  await host.stop();
  const enqueue = (n: number) =>
    latch.enqueue(write("k", `${n}`.padEnd(6000))).then(
      () => "ok",
      ({ code }) => code,
    );
  const outcomes = [];
  for (const n of range(4)) outcomes.push(await enqueue(n));
  expect(outcomes).toEqual(["ok", "ok", "ok", "overloaded"]);
  await deployment.host();
  await expect.poll(() => enqueue(4)).toBe("ok");
  await expect.poll(async () => (await deployment.written()).map(Number)).toEqual([0, 1, 2, 4]);
});

test("a client limits the number of commands that await a reply", async () => {
  lowerLimit("clientPendingCommands", 3);
  const { latch } = await start();
  const replies = await Promise.all(range(5).map(() => latch.send(write("k", "a"))));
  expect(replies.map(codeOf)).toEqual(["ok", "ok", "ok", "overloaded", "overloaded"]);
});

test("close() lets in-flight commands finish, and rejects later ones", async () => {
  const { latch } = await start();
  const sent = latch.send(write("k", "a"));
  await latch.close();
  expect(codeOf(await sent)).toBe("ok");
  await expect(latch.send(write("k", "b"))).rejects.toMatchObject({ code: "closed" });
});
