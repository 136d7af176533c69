import { readdirSync } from "node:fs";
import { sep } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { KeyListCache } from "../../../src/server/console/key-list-cache.js";
import { seekCommit } from "../../../src/server/console/seek-commit.js";
import { Verification } from "../../../src/server/console/verification.js";
import { serverLimits } from "../../../src/server/limits.js";
import { consoleRoutes } from "../../../src/server/routes/console.js";
import { statusOf } from "../../support/followers.js";
import { cleanUp, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { auditFixtureOn, open } from "../../tools/audit/fixtures.js";

let servers: string;
let fixture: ReturnType<typeof auditFixtureOn>;
let [server, latch] = [] as never[];
const api = (name: string, query = {}) => server.get(query, `/console/api/${name}`);

beforeAll(async () => {
  servers = (await startTestNats()).url;
  fixture = auditFixtureOn(servers, { layout: { regions: ["enam", "weur"] } });
  server = await fixture.start({ auditIndex: tempFolder() });
  latch = await fixture.client();
});

test("every API route needs the admin token, and does not accept it in a cookie", async () => {
  const routes = consoleRoutes({} as never).filter(({ path }) => path.startsWith("/console/api/"));
  expect(routes).toHaveLength(8);
  for (const { method, path } of routes) {
    const headers = { authorization: "Bearer another", cookie: "latchlog-admin-token=the-admin-token" };
    expect((await fetch(server.httpUrl + path, { method, headers })).status, path).toBe(401);
  }
});

test.each([
  "scripts/..%2Fassets.js",
  "scripts/pages/..%2Fmain.js",
  "scripts/widgets/..%2F..%2Fassets.js",
  "scripts/..%2F/assets.js",
  "scripts/pages%2Fsign-in.js",
  "scripts/pages/..%5Cmain.js",
  "scripts/styles/base.css",
  "scripts/none.js",
  "styles/..%2Fmain.js",
  `scripts/${"a".repeat(999)}.js`,
])("no other file is served, case %#", async (path) => {
  expect((await fetch(`${server.httpUrl}/console/${path}`)).status).toBe(404);
});

test("every script that the page loads, and every script that those import, is served", async () => {
  const page = await (await fetch(`${server.httpUrl}/console`)).text();
  const paths = new Set(Array.from(page.matchAll(/<script [^>]*src="([^"]+)"/g), ([, path]) => path));
  for (const path of paths) {
    const response = await fetch(server.httpUrl + path);
    expect(response.status, path).toBe(200);
    expect(response.headers.get("Content-Type"), path).toMatch(/^text\/javascript/);
    for (const [, specifier] of (await response.text()).matchAll(/\b(?:from|import) ?\(?"(\S+\.js)"/g)) {
      expect(specifier, path).toMatch(/^\.\.?\//);
      paths.add(new URL(specifier, response.url).pathname);
    }
  }
  // Every source file was reached, so the search above missed no import.
  const sources = readdirSync(new URL("../../../src/server/console/browser", import.meta.url), {
    recursive: true,
    encoding: "utf8",
  });
  const scripts = sources
    .filter((file) => file.endsWith(".ts"))
    .map((file) => `/console/scripts/${file.replaceAll(sep, "/").replace(/ts$/, "js")}`);
  expect([...paths].sort()).toEqual(scripts.sort());
});

test("a key's history is paged, has only its own events, and shows the status after each", async () => {
  const [{ id }, other] = await Promise.all(
    ["a", "b"].map((name) => latch.apiKeys.create({ name, scopes: [] })),
  );
  for (let iteration = 0; iteration < 13; iteration++) {
    await latch.apiKeys.disable(id);
    await latch.apiKeys.update(other.id, { name: `b${iteration}` });
    await latch.apiKeys.enable(id);
  }
  await latch.apiKeys.revoke(id);
  await expect.poll(async () => (await server.get()).behind).toBe(0);

  const first = await api("history", { actor: "apiKey", key: id });
  const second = await api("history", { actor: "apiKey", key: id, after: first.next });
  expect(first.steps).toHaveLength(serverLimits.consoleHistoryItems);
  expect([first, second]).toMatchObject(Array(2).fill({ current: { status: "revoked" }, gaps: [] }));
  expect([...first.steps, ...second.steps].map(({ status }) => status).reverse()).toEqual([
    "active",
    ...Array(13).fill(["disabled", "active"]).flat(),
    "revoked",
  ]);
  expect(await api("history", { actor: "apiKey" })).toMatchObject({ error: { code: "invalid_key" } });
  expect(await api("history", { actor: "apiKey", key: id, tenant: "another" })).toMatchObject({ steps: [] });
});

test("a history hides digests and what an application attached", async () => {
  const { id } = await latch.sessions.create({ userId: "ann", data: { upstream: "a-token" } });
  const { steps } = await api("history", { actor: "session", key: id });
  expect(steps[0].events[0].data).toMatchObject({ userId: "ann", verifier: "(hidden)", data: "(hidden)" });
});

test("any commit is found by its counter, in a stream that partitions share", async () => {
  for (let count = 0; count < 30; count++) await open(latch, {}, { tenant: `t${(count * count) % 7}` });
  const logs = await fixture.logsOf("doors");
  const lasts = await Promise.all(logs.map((log) => log.last()));
  expect(lasts.filter((last) => last.counter > 3)).toHaveLength(2);
  for (const [at, log] of logs.entries()) {
    for (let counter = 1; counter <= lasts[at].counter; counter++) {
      expect((await seekCommit(log, counter, lasts[at])).counter).toBe(counter);
    }
  }
});

test("a search gives each matching key once over its pages, in any letter case", async () => {
  const names = Array.from({ length: 90 }, (_, at) => (at % 3 === 0 ? `other ${at}` : `Match ${at}`));
  await Promise.all(names.map((name) => latch.apiKeys.create({ name, scopes: [] }, { tenant: "many" })));
  const pages = [await api("keys", { tenant: "many", search: "mATCH" })];
  while (pages.at(-1).next)
    pages.push(await api("keys", { tenant: "many", search: "mATCH", after: pages.at(-1).next }));
  expect(pages.map(({ keys }) => keys.length)).toEqual([25, 25, 10]);
  const found = pages.flatMap(({ keys }) => keys.map(({ name }) => name));
  expect(found.sort()).toEqual(names.filter((name) => name.startsWith("Match")).sort());
});

test("a host follows the keys of a limited number of tenants, and closes idle followers", async () => {
  const quiet = auditFixtureOn(servers);
  const host = await quiet.host();
  const { connection, commands } = host.console.sources;
  const followers = [];
  async function search(cache, tenant: string) {
    const searching = cache.search({ tenant, search: "", includeRevoked: false });
    followers.push(await cache.lists.get(tenant).followers[0]);
    await searching;
  }
  // A closed follower has no status.
  const running = () => followers.filter((follower) => statusOf(follower) !== undefined).length;
  for (let at = 0; at < serverLimits.consoleTenants + 2; at++) await search(host.console.keys, `t${at}`);
  await expect.poll(running).toBe(serverLimits.consoleTenants);
  await search(new KeyListCache(connection, commands, 1), "brief");
  await expect.poll(running).toBe(serverLimits.consoleTenants);
  await host.stop();
  expect(running()).toBe(0);
});

test("a verification that times out is reported as unfinished, not as valid", async () => {
  const settings = { nats: { servers }, namespace: fixture.namespace, publicKey: undefined };
  const verification = new Verification(settings, 1);
  cleanUp(() => verification.stop());
  expect(verification.start().state).toBe("running");
  await expect
    .poll(() => verification.view)
    .toMatchObject({ state: "unfinished", problem: { code: "timeout" } });
});
