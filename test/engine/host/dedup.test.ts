import { beforeAll, expect, test } from "vitest";
import { grants, version } from "../../../src/index.js";
import { lowerLimit } from "../../support/limits.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestNats } from "../../support/nats/servers.js";
import { codeOf, hostClock, minuteMs, notesOn, plainClient, range, write } from "./fixtures.js";

let server: Awaited<ReturnType<typeof startTestNats>>;
beforeAll(async () => {
  server = await startTestNats();
});

async function start(settings = {}) {
  const deployment = notesOn(server.url, settings);
  return {
    deployment,
    host: await deployment.host(),
    plain: await plainClient(server.url, deployment.namespace),
  };
}

const once = write("k", "a", { id: "once" });
const route = "1.notes.enam.0";

test("a duplicate gets the original outcome and position, in the same batch or later, on either lane", async () => {
  const { deployment, plain } = await start();
  const refused = { id: "refused", actor: "note", key: "k", command: "refuse" };
  const [first, firstRefusal, ...duplicates] = await plain.direct([once, refused, once, refused]);
  expect(duplicates).toEqual([first, firstRefusal]);
  await plain.direct(write("k", "b"));
  expect(await plain.direct([once, refused])).toEqual([first, firstRefusal]);
  expect(await plain.queued([once, refused])).toEqual([first, firstRefusal]);
  expect(await deployment.entriesOf("notes")).toHaveLength(3);
});

test("a different request with a used ID is refused, but an equivalent one with a new deadline is a duplicate", async () => {
  const { deployment, plain } = await start();
  const data = { text: "a", ttlMs: 60_000 };
  const first = { ...once, data };
  const others = [{ data: { text: "b" } }, { key: "other" }, { tenant: "other" }].map((change) => ({
    ...first,
    ...change,
  }));
  expect((await plain.direct([first, ...others])).map(codeOf)).toEqual([
    "ok",
    ...others.map(() => "id_reused"),
  ]);
  expect((await plain.direct(others)).map(codeOf)).toEqual(others.map(() => "id_reused"));
  const respelt = {
    ...once,
    data: { ttlMs: 60_000, text: "a" },
    tenant: "default",
    deadline: Date.now() + 9000,
  };
  expect(await plain.direct(respelt)).toMatchObject({ result: { line: 1 } });
  expect(await deployment.written()).toEqual(["a"]);
});

test("IDs are scoped to the caller", async () => {
  const { deployment, plain } = await start();
  const rules = [{ tenants: ["*"], actors: ["note"], commands: ["*"] }];
  await (await deployment.client()).actor(grants, "other").put({ rules }, { until: "everywhere" });
  await plain.direct(once);
  const other = await plainClient(server.url, deployment.namespace, "other");
  expect(await other.direct(once)).toMatchObject({ result: { line: 2 } });
});

test("a secret result is returned once, and is not stored", async () => {
  const { deployment, plain } = await start();
  const mint = { id: "m", actor: "note", key: "k", command: "mint" };
  const { result, position } = await plain.queued(mint);
  expect(result).toEqual({ secret: "hunter2" });
  expect(await plain.direct(mint)).toMatchObject({ error: { code: "result_not_kept" }, position });
  expect(JSON.stringify(await deployment.entriesOf("notes"))).not.toContain("hunter2");
  expect(await deployment.written()).toEqual(["minted"]);
});

test.each([
  ["the log", {}],
  ["a snapshot", { snapshotAfterBytes: 1 }],
])("deduplication survives a restart from %s", async (from, settings) => {
  const { deployment, host, plain } = await start(settings);
  const first = await plain.direct(once);
  const [log] = await deployment.logsOf("notes");
  await expect.poll(async () => Boolean((await log.last())?.marks.snapshot)).toBe(from === "a snapshot");
  await host.stop();
  await deployment.host();
  expect(await plain.direct(once)).toEqual(first);
  expect(await deployment.written()).toEqual(["a"]);
});

test("a commit whose owner is cut off before the acknowledgement is answered by the next owner", async () => {
  const deployment = notesOn(server.url);
  const proxy = await startProxy(server);
  await deployment.host({ nats: { servers: proxy.url }, region: "enam" });
  await deployment.host();
  const latch = await deployment.client();
  const lost = proxy
    .cutAt("toClient", `"stream":"${deployment.namespace}_log_1_notes_enam","seq"`)
    .then(proxy.close);
  const reply = await latch.send(once, { timeoutMs: 30_000 });
  await lost;
  const commits = await deployment.commitsOf("notes");
  const withEntries = commits.filter(({ entries }) => entries.length > 0);
  expect(withEntries).toHaveLength(1);
  expect(withEntries[0].epoch).toBeLessThan(commits[commits.length - 1].epoch);
  expect(reply).toMatchObject({
    result: { line: 1 },
    position: expect.stringMatching(`:${withEntries[0].counter}$`),
  });
});

test("an ID is deduplicated until after its deadline, for ten minutes by default, or for a day on request", async () => {
  const clock = hostClock();
  const { plain } = await start();
  const commands = [
    write("a", "a", { id: "deadline", deadline: Date.now() + minuteMs }),
    write("b", "b", { id: "none" }),
    write("c", "c", { id: "day", remember: "24h" }),
  ];
  const after = async (ms: number) => {
    clock.advance(ms);
    const replies = await plain.direct(commands);
    return replies.map(
      (reply: { ok: boolean; result?: { line: number } }) => reply.result?.line ?? codeOf(reply),
    );
  };
  expect(await after(0)).toEqual([1, 1, 1]);
  expect(await after(minuteMs + 2000)).toEqual([1, 1, 1]);
  expect(await after(8 * minuteMs)).toEqual(["deadline_exceeded", 1, 1]);
  expect(await after(2 * minuteMs)).toEqual(["deadline_exceeded", 2, 1]);
  expect(await after(23 * 60 * minuteMs)).toEqual(["deadline_exceeded", 3, 1]);
  expect(await after(60 * minuteMs)).toEqual(["deadline_exceeded", 4, 2]);
  clock.advance(25 * 60 * minuteMs);
  await expect.poll(plain.owned).toMatchObject({ rememberedIds: 0 });
});

test("a duplicate that waits in the queue through a long outage is still deduplicated", async () => {
  const clock = hostClock();
  const { deployment, host, plain } = await start();
  const first = await plain.queued(once, route);
  await host.stop();
  const copies = [plain.queued(once, route), plain.queued(once)];
  clock.advance(60 * minuteMs);
  await deployment.host();
  expect(await Promise.all(copies)).toEqual([first, first]);
});

test("a full quota of 24-hour IDs rejects only commands that ask for 24-hour deduplication", async () => {
  lowerLimit("rememberedDayIds", 2);
  const { plain } = await start();
  const replies = await plain.direct([...range(3).map(() => write("k", "a", { remember: "24h" })), once]);
  expect(replies.map(codeOf)).toEqual(["ok", "ok", "quota_exceeded", "ok"]);
});

test("when the deduplication table is full, direct commands are rejected and queued ones wait", async () => {
  lowerLimit("rememberedIds", 2);
  const clock = hostClock();
  const { plain } = await start();
  const replies = await plain.direct(["a", "b", "c"].map((text) => write("k", text)));
  expect(replies.map(codeOf)).toEqual(["ok", "ok", "overloaded"]);
  const waiting = plain.queued(write("k", "d"), route);
  await expect.poll(plain.owned).toMatchObject({ waiting: 1 });
  clock.advance(11 * minuteMs);
  expect(await waiting).toMatchObject({ result: { line: 3 } });
});

test("an expired command is refused with a log entry, and an expired read without one", async () => {
  const { deployment, plain } = await start();
  const deadline = Date.now() - 1000;
  const replies = await plain.queued([
    { actor: version.name, command: "next", deadline },
    { actor: version.name, command: "get", deadline },
  ]);
  expect(replies.map(codeOf)).toEqual(["deadline_exceeded", "deadline_exceeded"]);
  expect(await deployment.entriesOf("control")).toMatchObject([{ command: "next", deadline, events: [] }]);
});
