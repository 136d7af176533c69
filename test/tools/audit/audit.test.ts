import { readdirSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { type AuditQuery, readAudit, version } from "../../../src/index.js";
import { runCli } from "../../support/cli.js";
import { deploymentOn, regional } from "../../support/deployment.js";
import { book, tally } from "../../support/library.js";
import { startTestNats, tempFolder } from "../../support/nats/servers.js";

let servers: string;

beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function start(settings = {}) {
  const deployment = deploymentOn(servers, { actors: [book, tally], ...settings });
  const host = await deployment.host();
  const latch = await deployment.client();
  const connection = { servers, namespace: deployment.namespace };
  /** Returns a query's entries, its notices and any error. */
  async function read(query: AuditQuery = {}) {
    const found = { entries: [], notices: [], error: undefined };
    try {
      const onNotice = (notice) => found.notices.push(notice);
      for await (const entry of readAudit({ onNotice, ...query }, connection)) found.entries.push(entry);
    } catch (error) {
      found.error = error;
    }
    return found;
  }
  const next = (tenant = "default") => latch.actor(version).next({}, { tenant });
  return { ...deployment, running: host, latch, connection, read, next };
}

const versionsIn = (entries, tenant = "default") =>
  entries.filter((entry) => entry.tenant === tenant).map(({ result }) => result.version);

test("partitions are merged by time, each keeps its order, and positions match those in the replies", async () => {
  const { read, next } = await start({ ...regional, snapshotAfterBytes: 2000 });
  const tenants = ["a", "b", "c", "d"];
  const positions = [];
  for (let round = 0; round < 20; round++) {
    for (const tenant of tenants) positions.push((await next(tenant)).position);
  }
  expect(new Set(positions.map((position) => position.split(":")[1])).size).toBeGreaterThan(1);
  const { entries } = await read();
  const times = entries.map(({ time }) => time);
  expect(times).toEqual(times.toSorted((a, b) => a - b));
  expect(entries.map(({ position }) => position).sort()).toEqual(positions.sort());
  for (const tenant of tenants)
    expect(versionsIn(entries, tenant)).toEqual(Array.from({ length: 20 }, (_, i) => i + 1));

  expect((await read({ tenant: "b" })).entries).toEqual(entries.filter(({ tenant }) => tenant === "b"));
  for (const [since, until] of [
    [times[10], times[30]],
    [times[76], times[79]],
  ]) {
    const within = entries.filter(({ time }) => time >= since && time <= until);
    expect((await read({ since, until: new Date(until).toISOString() })).entries).toEqual(within);
  }
});

test("an entry matches the keys and actors that its events touch", async () => {
  const { read, latch } = await start();
  for (const key of ["x", "y"]) await latch.actor(book, key).add({ barcode: key });
  await latch.actor(book, "x").swapBarcodes({ other: "y" });
  await latch.actor(book, "x").lend({ days: 1 });
  const commandsOf = async (query) =>
    (await read(query)).entries.map(({ key, command }) => `${key}.${command}`);
  expect(await commandsOf({ actor: "book", key: "y" })).toEqual(["y.add", "x.swapBarcodes"]);
  expect(await commandsOf({ actor: "tally" })).toEqual(["x.lend"]);
  expect(await commandsOf({ actor: "tally", key: "y" })).toEqual([]);
});

test("following continues after the existing entries with no gap, finds a new group, and ends on its signal", async () => {
  const { connection, next, running, host, client } = await start({ actors: [] });
  await next();
  const stop = new AbortController();
  const entries = readAudit({ follow: true, signal: stop.signal }, connection);
  for (const expected of [1, 2, 3]) {
    expect((await entries.next()).value.result).toEqual({ version: expected });
    if (expected < 3) await next();
  }
  await running.stop();
  await host({ actors: [book, tally] });
  await (await client()).actor(book, "x").add({ barcode: "1" });
  expect((await entries.next()).value).toMatchObject({ actor: "book", key: "x" });
  const waiting = entries.next();
  stop.abort();
  expect(await waiting).toEqual({ done: true, value: undefined });
});

test("following survives a restart of NATS, reports it, and misses nothing", async () => {
  const nats = await startTestNats();
  const deployment = deploymentOn(nats.url);
  await deployment.host();
  const latch = await deployment.client({ timeoutMs: 60_000 });
  await latch.actor(version).next();
  const kinds = [];
  const query = { follow: true, onNotice: ({ kind }) => kinds.push(kind) };
  const entries = readAudit(query, { servers: nats.url, namespace: deployment.namespace });
  expect((await entries.next()).value.result).toEqual({ version: 1 });
  const second = entries.next();
  await nats.kill();
  await expect.poll(() => kinds).toEqual(["unreachable"]);
  await nats.restart();
  await latch.actor(version).next();
  expect((await second).value.result).toEqual({ version: 2 });
  const end = entries.next();
  await expect.poll(() => kinds).toEqual(["unreachable", "resumed"]);
  await latch.actor(version).next();
  expect((await end).value.result).toEqual({ version: 3 });
  await entries.return(undefined);
});

describe("a broken log is read as far as it is valid", () => {
  /** Four commands in one partition and one in another, with the host stopped. */
  async function startAndStop() {
    const started = await start();
    const positions = [];
    for (let count = 0; count < 4; count++) positions.push((await started.next()).position);
    await started.latch.actor(book, "x").add({ barcode: "1" }, { tenant: "other" });
    // A strong read makes the owner write to its fence register.
    await started.latch.actor(version).get();
    await started.running.stop();
    const commits = (await started.commitsOf("control")).filter(({ entries }) => entries.length > 0);
    const js = await started.js();
    const { location } = (await started.logsOf("control")).find(
      (log) => log.partition.name === commits[0].partition,
    );
    const remove = (index: number) => js.manager.streams.deleteMessage(location.stream, commits[index].seq);
    return { ...started, positions, commits, js, location, remove };
  }

  test("a gap, on the command line too", async () => {
    const { read, remove, positions, namespace } = await startAndStop();
    await remove(2);
    const { entries, error } = await read();
    expect(versionsIn(entries)).toEqual([1, 2]);
    expect(entries.at(-1).actor).toBe("book");
    expect(error).toMatchObject({ code: "log_gap", message: expect.stringContaining(positions[2]) });

    const run = await runCli(["audit", "replay", "--servers", servers, "--namespace", namespace]);
    expect(run).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`log_gap: the log stops at ${positions[2]}`),
    });
    expect(run.stdout.match(/Advanced/g)).toHaveLength(2);
  });

  test("a last commit that was altered", async () => {
    const { read, remove, positions, commits, js, location } = await startAndStop();
    const { headers } = await js.at(location.stream, commits[3].seq);
    for (const name of headers.keys().filter((each) => each.startsWith("Nats-"))) headers.delete(name);
    await remove(3);
    await js.publish(location.subject, commits[3].data.toString().replace('"admin"', '"other"'), headers);
    const { entries, error } = await read();
    expect(versionsIn(entries)).toEqual([1, 2, 3]);
    expect(error).toMatchObject({ code: "log_damaged", message: expect.stringContaining(positions[3]) });
  });

  test("a commit that is there twice", async () => {
    const { read, commits, js, location } = await startAndStop();
    await js.publish(location.subject, commits[1].data);
    const { entries, error } = await read();
    expect(versionsIn(entries)).toEqual([1, 2, 3, 4]);
    expect(error.code).toBe("log_fork");
  });

  test("a log that ends before the commit recorded in the fence register", async () => {
    const { read, remove, positions } = await startAndStop();
    await remove(3);
    const { entries, error } = await read();
    expect(versionsIn(entries)).toEqual([1, 2, 3]);
    expect(error).toMatchObject({ code: "log_truncated", message: expect.stringContaining(positions[2]) });
  });
});

test("a group that the NATS user may not read is named, and never silently left out", async () => {
  const denyPublish = ["log_1_control_enam", "fence"].map((name) => `$JS.API.STREAM.MSG.GET.secured_${name}`);
  const users = [
    { user: "host", password: "h" },
    { user: "auditor", password: "a", denyPublish },
  ];
  const { url } = await startTestNats({ users });
  const deployment = deploymentOn(url.replace("//", "//host:h@"), { namespace: "secured" });
  await deployment.host();
  const latch = await deployment.client();
  await latch.actor(version).next();
  await latch.apiKeys.create({ name: "ci", scopes: [] });

  const args = ["audit", "replay", "--servers", url, "--namespace", "secured", "--caller", "auditor"];
  const { code, stdout, stderr } = await runCli(args, { env: { LATCHLOG_PASSWORD: "a" } });
  expect({ code, stderr }).toEqual({
    code: 0,
    stderr: expect.stringMatching(/^The group "control" is left out.*\n$/),
  });
  expect(stdout.match(/\w+\.(create|next)/g)).toEqual(["apiKey.create"]);

  const folder = tempFolder();
  const login = ["--servers", url, "--namespace", "secured"];
  const env = { LATCHLOG_CALLER: "auditor", LATCHLOG_PASSWORD: "a" };
  const [printed, filed, narrowed] = await Promise.all(
    [[], [join(folder, "log.csv")], ["--action", "apiKey"]].map((more) =>
      runCli(["audit", "export", ...more, ...login], { env }),
    ),
  );
  const incomplete = { code: 1, stderr: expect.stringMatching(/the export is incomplete.*"control"/) };
  expect([printed, filed, narrowed]).toMatchObject([incomplete, incomplete, { code: 0 }]);
  expect([printed.stdout, readdirSync(folder)]).toEqual([expect.stringContaining("apiKey.create"), []]);

  const connection = { servers: url, namespace: "secured", caller: "auditor", password: "a" };
  await expect(readAudit({}, connection).next()).rejects.toMatchObject({ code: "forbidden" });
});

test.each([{ since: "yesterday" }, { since: 2, until: 1 }, { until: 1, follow: true }])(
  "the query %j is refused",
  async (query) => {
    await expect(readAudit(query, { servers }).next()).rejects.toMatchObject({ code: "invalid_option" });
  },
);
