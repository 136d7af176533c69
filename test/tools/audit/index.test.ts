import { existsSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "libsql";
import { beforeAll, describe, expect, test } from "vitest";
import { connect, version } from "../../../src/index.js";
import { serve } from "../../../src/server/index.js";
import { requestPage } from "../../../src/tools/audit/read/audit-client.js";
import { checkPageQuery } from "../../../src/tools/audit/read/page.js";
import { backUp, restore } from "../../../src/tools/backup/index.js";
import { hostClock, minuteMs, oneRegion, range } from "../../engine/host/fixtures.js";
import { jsonLines, runCli } from "../../support/cli.js";
import { untilFrozen } from "../../support/frozen.js";
import { lowerLimit } from "../../support/limits.js";
import { cleanUp, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { auditFixtureOn, open } from "./fixtures.js";

let servers: string;

beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function indexed(settings = {}) {
  const folder = tempFolder();
  const fixture = auditFixtureOn(servers, { auditIndex: folder, ...settings });
  const server = await fixture.start();
  const latch = await fixture.client();
  const subjects = async (from = server) => {
    const page = await from.get({ action: "door", waitMs: 10_000 });
    expect(page).toMatchObject({ status: 200, behind: 0, problems: [] });
    return page.items.map(({ subject }) => subject);
  };
  const rebuilds = () =>
    fixture.logged.flatMap(({ message, cause }) => (/rebuild/.test(message) ? cause : []));
  return { ...fixture, folder, file: join(folder, "index.sqlite"), server, latch, subjects, rebuilds };
}

/** The process that holds the folder. */
function pidIn(folder: string): number {
  const claim = Math.max(...readdirSync(join(folder, "lock")).map(Number));
  return JSON.parse(readFileSync(join(folder, "lock", String(claim)), "utf8")).pid;
}

describe("a served index", () => {
  let fixture: Awaited<ReturnType<typeof indexed>>;

  beforeAll(async () => {
    fixture = await indexed();
    await fixture.js();
    await Promise.all(range(120).map((at) => open(fixture.latch, { subject: `user-${at}` })));
  });

  test("has a command as soon as it is answered, with every field", async () => {
    const attributes = { issuer: "https://ci.example", subject: "repo:a/b", metadata: { digest: "ab" } };
    const envelope = { id: "c-1", tenant: "acme", correlationId: "r-1" };
    const { position } = await open(fixture.latch, { refusal: "locked", ...attributes }, envelope);
    const { items, ...state } = await fixture.server.get({ outcome: "refused", waitMs: 10_000 });
    const [{ time }] = await fixture.commitsOf("doors").then((commits) => commits.slice(-1));
    const fields = {
      caller: "admin",
      action: "door.open",
      key: "front",
      success: false,
      errorCode: "locked",
    };
    expect(items).toEqual([{ time, position, ...fields, ...envelope, ...attributes }]);
    expect(state).toEqual({
      status: 200,
      behind: 0,
      completeBefore: expect.any(Number),
      trimmed: {},
      problems: [],
    });
    expect(state.completeBefore).toBeGreaterThanOrEqual(time);
    expect(statSync(fixture.file).mode & 0o077).toBe(0);
  });

  test("returns 100 entries per page, newest first, by cursor or offset", async () => {
    const filter = { subjectContains: "USER-" };
    const first = await fixture.server.get(filter);
    const second = await fixture.server.get({ ...filter, after: first.next });
    expect(first.items).toHaveLength(100);
    expect([...first.items, ...second.items].map(({ subject }) => subject)).toEqual(
      range(120).map((at) => `user-${119 - at}`),
    );
    expect(second.next).toBeUndefined();
    expect((await fixture.server.get({ ...filter, offset: 100 })).items).toEqual(second.items);
  });

  test("returns full pages of large entries, so that offsets skip none, over HTTP and NATS", async () => {
    const metadata = { pad: "x".repeat(200_000) };
    for (const at of range(12)) await open(fixture.latch, { issuer: "large", subject: `s${at}`, metadata });
    const requester = { js: await fixture.js(), caller: "admin" };
    for (const ask of [fixture.server.get, (query) => requestPage(requester, checkPageQuery(query))]) {
      const pages = [];
      for (const offset of [0, 7])
        pages.push(await ask({ issuer: "large", limit: 7, offset, waitMs: 10_000 }));
      const subjects = pages.flatMap(({ items }) => items.map(({ subject }) => subject));
      expect(subjects).toEqual(range(12).map((at) => `s${11 - at}`));
      expect(pages.map(({ next }) => next !== undefined)).toEqual([true, false]);
    }
  });

  test("accepts dates in common formats", async () => {
    const [{ time }] = (await fixture.server.get({ subject: "user-5" })).items;
    const inParis = (at: number) => new Date(at + 60 * minuteMs).toISOString().replace("Z", "+01:00");
    const count = async (query: string) => (await fixture.server.get(`subject=user-5&${query}`)).items.length;
    const queries = [
      `since=${inParis(time)}&until=${encodeURIComponent(inParis(time))}`,
      "since=1+Mar+2020&until=tomorrow",
      "since=2h%20ago",
      `since=${inParis(time + 1)}`,
      "until=31.01.2020",
      "since=9000-01-01",
    ];
    expect(await Promise.all(queries.map(count))).toEqual([1, 1, 1, 0, 0, 0]);
  });

  test.each([
    ["since=2026-02-30", "invalid_time", "no such day"],
    ["until=01/02/2026", "invalid_time", "day or the month"],
    ["since=", "invalid_time", "since"],
    ["since=today&until=yesterday", "invalid_request", "earlier"],
    ["subject=", "invalid_request", "subject"],
    ["subjekt=a", "invalid_request", "subjekt"],
    ["outcome=fine", "invalid_request", "refused"],
    ["outcome=ok&errorCode=locked", "invalid_request", "only a refusal"],
    ["limit=1001", "invalid_request", "limit"],
    ["offset=-1", "invalid_request", "offset"],
    ["after=abc", "invalid_request", "after"],
    ["after=1:a:1:1&offset=1", "invalid_request", "not both"],
  ])("refuses %s", async (query, code, words) => {
    const error = { code, message: expect.stringContaining(words) };
    expect(await fixture.server.get(query)).toMatchObject({ status: 400, error });
  });

  test("answers nobody but the admin", async () => {
    for (const path of ["/admin/audit", "/admin/audit/anchor"]) {
      expect((await fetch(fixture.server.httpUrl + path)).status).toBe(401);
    }
    const asking = requestPage({ js: await fixture.js(), caller: "gateway" }, checkPageQuery({}));
    await expect(asking).rejects.toMatchObject({ code: "forbidden" });
  });

  test("answers the command line", async () => {
    const [listed, none] = await Promise.all([
      fixture.audit("query", "--subject-contains", "user-11", "--caller", "admin", "--limit", "2", "--json"),
      fixture.audit("query", "--caller", "gateway"),
    ]);
    expect(jsonLines(listed.stdout).map(({ subject }) => subject)).toEqual(["user-119", "user-118"]);
    expect(JSON.parse(listed.stderr)).toMatchObject({ behind: 0, next: expect.any(String) });
    expect(none).toMatchObject({
      code: 0,
      stdout: "No entry matches.\n",
      stderr: "The index is up to date.\n",
    });
  });

  test("blocks no command while its process is suspended, limits its queries, and recovers after it is killed", async () => {
    const before = await fixture.server.get({ limit: 1000 });
    const pid = pidIn(fixture.folder);
    process.kill(pid, "SIGSTOP");
    await untilFrozen(pid);
    lowerLimit("auditQueries", 1);
    const queries = [fixture.server.get(), fixture.server.get()];
    expect(await Promise.race(queries)).toMatchObject({ status: 503, error: { code: "overloaded" } });
    expect((await open(fixture.latch, { subject: "meanwhile" })).ok).toBe(true);
    process.kill(pid, "SIGKILL");
    const codes = (await Promise.all(queries)).map(({ error }) => error.code);
    expect(codes.sort()).toEqual(["overloaded", "unavailable"]);
    const after = await fixture.server.get({ limit: 1000, waitMs: 10_000 });
    expect(after.items).toEqual([expect.objectContaining({ subject: "meanwhile" }), ...before.items]);
    expect(fixture.rebuilds()).toEqual([]);
  });

  test("can be queried through a host that has no index", async () => {
    const other = await fixture.start({ auditIndex: undefined });
    expect((await other.get({ subject: "user-7" })).items).toHaveLength(1);
    await fixture.server.stop();
    const message = expect.stringContaining("--audit-index");
    expect(await other.get()).toMatchObject({ status: 503, error: { code: "unavailable", message } });
  });
});

test("the index is rebuilt when its file is deleted, damaged or not a database, and only then", async () => {
  const { latch, server, start, file, folder, subjects, rebuilds } = await indexed();
  for (const subject of ["a", "b"]) await open(latch, { subject });
  expect(await subjects()).toEqual(["b", "a"]);
  rmSync(folder, { recursive: true });
  expect(await subjects()).toEqual(["b", "a"]);
  expect(rebuilds()).toEqual(["its file was deleted"]);
  await server.stop();

  new Database(file).exec("PRAGMA wal_checkpoint(TRUNCATE)");
  // Corrupt all but the first pages, so that the file opens and fails only when it is read.
  const damaged = readFileSync(file).fill(0xff, 4 * 4096);
  for (const content of [damaged, "not a database, and long enough to be told from an empty one"]) {
    for (const ending of ["", "-wal", "-shm"]) rmSync(file + ending, { force: true });
    writeFileSync(file, content);
    const again = await start();
    expect(await subjects(again)).toEqual(["b", "a"]);
    await again.stop();
  }
  expect(rebuilds().slice(1)).toEqual([
    expect.stringMatching(/malformed|vtable/),
    expect.stringMatching(/not a database/),
  ]);
});

test("the index is rebuilt from a restored log, without the entries that the restore lost", async () => {
  const { latch, server, js, masterKey, folder, subjects } = await indexed();
  await open(latch, { subject: "kept" });
  const backup = join(tempFolder(), "backup");
  await backUp(await js(), backup);
  await open(latch, { subject: "lost" });
  expect(await subjects()).toEqual(["lost", "kept"]);
  await server.stop();

  await restore(backup, { into: { nats: { servers } }, namespace: "restored", masterKey });
  const fixture = auditFixtureOn(servers, { namespace: "restored", masterKey, auditIndex: folder });
  const restored = await fixture.start();
  await open(await fixture.client(), { subject: "new" });
  expect(await subjects(restored)).toEqual(["new", "kept"]);
});

test("the index drops the entries that retention trims, and reports it", async () => {
  const clock = hostClock();
  const { latch, server, logsOf, subjects } = await indexed({ retention: { doors: 3600 } });
  const [log] = await logsOf("doors");
  await open(latch, { subject: "old" });
  await expect.poll(async () => (await log.last()).marks.nextBase).toBeDefined();
  await open(latch, { subject: "new" });
  expect(await subjects()).toEqual(["new", "old"]);
  clock.advance(61 * minuteMs);
  await expect.poll(async () => (await log.last()).marks.base).toBeDefined();
  expect(await subjects()).toEqual(["new"]);
  expect((await server.get()).trimmed).toEqual({ doors: (await log.last()).marks.base.at.time });
});

test("the index reports its lag on a broken partition, and keeps indexing the others", async () => {
  const fixture = auditFixtureOn(servers);
  await fixture.start();
  const latch = await fixture.client();
  const replies = [];
  for (const subject of ["a", "b", "c"]) replies.push(await open(latch, { subject }));
  await latch.actor(version).next();
  const [[log], commits] = [await fixture.logsOf("doors"), await fixture.commitsOf("doors")];
  await (await fixture.js()).manager.streams.deleteMessage(log.location.stream, commits.at(-2).seq);

  const server = await fixture.start({ auditIndex: tempFolder() });
  const page = await server.get({ waitMs: 10_000 });
  expect(page.items.map(({ action, subject }) => subject ?? action)).toEqual(["version.next", "a"]);
  expect(page.behind).toBeGreaterThanOrEqual(2);
  expect(page).toMatchObject({
    completeBefore: commits.at(-3).time,
    problems: [{ code: "log_gap", message: expect.stringContaining(replies[1].position) }],
  });
  const stderr = expect.stringMatching(/commits behind.*log_gap/s);
  expect(await fixture.audit("query")).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("door.open"),
    stderr,
  });
});

test("a data folder has no index until the first query", async () => {
  const dataDir = tempFolder();
  cleanUp((await serve({ dataDir, layout: oneRegion })).stop);
  const latch = await connect({ dataDir });
  cleanUp(() => latch.close());
  await latch.actor(version).next();
  expect(existsSync(join(dataDir, "audit"))).toBe(false);
  const { stdout } = await runCli(["audit", "query", "--data-dir", dataDir]);
  expect(stdout).toMatch(/^TIME +ACTION.*\n\S+Z +version\.next +ok +admin +default +- +-\n$/);
  expect(existsSync(join(dataDir, "audit/index.sqlite"))).toBe(true);
});
