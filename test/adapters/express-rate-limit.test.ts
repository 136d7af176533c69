import express from "express";
import { rateLimit } from "express-rate-limit";
import { rateLimitStore } from "latchlog/express-rate-limit";
import { beforeAll, expect, test, vi } from "vitest";
import { type Latch, rateWindow } from "../../src/index.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";
import { grant, listen } from "./web.js";

const secret = "sixteen or more characters";
const ip = "127.0.0.1";

let deployment: ReturnType<typeof deploymentOn>;
let clients: Latch[];
beforeAll(async () => {
  deployment = deploymentOn((await startTestNats()).url);
  await Promise.all([deployment.host(), deployment.js()]);
  const commands = ["increment", "decrement", "reset", "read"];
  await grant(
    deployment,
    "shop",
    commands.map((command) => `rateWindow.${command}`),
  );
  clients = [await deployment.client({ caller: "shop" }), await deployment.client({ caller: "shop" })];
});

let rules = 0;

/** Starts two instances of one app. A request's path gives the status to respond with. */
async function limited(options, storeOptions = {}) {
  const prefix = `rule-${rules++}:`;
  const logger = { warn: vi.fn(), error: vi.fn() };
  cleanUp(() => expect(logger.error).not.toHaveBeenCalled());
  const stores = clients.map((latch) => rateLimitStore(latch, { prefix, secret, ...storeOptions }));
  const decrements = stores.map((store) => vi.spyOn(store, "decrement"));
  const limiters = stores.map((store) => rateLimit({ store, logger, ...options }));
  const answer = (request, response) =>
    response.status(Number(request.params.status)).json(request.rateLimit);
  const urls = await Promise.all(
    limiters.map((limiter) => listen(express().get("/:status", limiter, answer))),
  );
  const request = (instance = 0, status = 200) => fetch(`${urls[instance % 2]}/${status}`);
  const statusOf = async (...given) => (await request(...given)).status;
  const entries = async () =>
    (await deployment.entriesOf("scratch")).filter(({ key }) => key?.startsWith(prefix));
  const decrementCount = () =>
    decrements.flatMap(({ mock }) => mock.settledResults).filter(({ type }) => type === "fulfilled").length;
  return { limiters, request, statusOf, entries, decrementCount };
}

test("of 100 concurrent requests to two processes, only those within the limit pass and are logged", async () => {
  const { statusOf, entries, request } = await limited({ limit: 10 });
  const statuses = await Promise.all(Array.from({ length: 100 }, (_, i) => statusOf(i)));
  expect(statuses.toSorted()).toEqual([...Array(10).fill(200), ...Array(90).fill(429)]);
  expect(await entries()).toHaveLength(10);
  expect(Math.ceil((await request()).headers.get("Retry-After") / 60)).toBe(1);
});

test("the log holds no IP address, and each prefix, secret and tenant has a separate count", async () => {
  const prefix = "shared:";
  const statuses = [];
  for (const options of [{}, {}, { prefix: "other:" }, { secret: `${secret}!` }, { tenant: "other" }]) {
    statuses.push(await (await limited({ limit: 1 }, { prefix, ...options })).statusOf());
  }
  expect(statuses).toEqual([200, 429, 200, 200, 200]);
  const log = JSON.stringify(await deployment.commitsOf("scratch"));
  expect([log.includes(prefix), log.includes(ip)]).toEqual([true, false]);
});

test("getKey and resetKey work across processes", async () => {
  const { limiters, statusOf } = await limited({ limit: 2, windowMs: 3_600_000 });
  expect(await limiters[1].getKey(ip)).toBeUndefined();
  expect([await statusOf(), await statusOf(), await statusOf()]).toEqual([200, 200, 429]);
  const { totalHits, resetTime } = await limiters[1].getKey(ip);
  expect([totalHits, Math.ceil((resetTime - Date.now()) / 60_000)]).toEqual([2, 60]);
  await limiters[1].resetKey(ip);
  expect(await statusOf()).toBe(200);
});

test.each([250, 1500])("a window of %d ms is not rounded up", async (windowMs) => {
  const { statusOf, entries } = await limited({ limit: 1, windowMs });
  await statusOf();
  const [{ key, events }] = await entries();
  const commits = await deployment.commitsOf("scratch");
  const { time } = commits.find((commit) => commit.entries.some((entry) => entry.key === key));
  expect(events.map(({ data }) => data.until - time)).toEqual([windowMs, windowMs]);
  await expect.poll(statusOf).toBe(200);
});

test("a process with a changed rule applies it to the existing counts", async () => {
  const statusWith = async (rule) => (await limited(rule, { prefix: "changed:" })).statusOf();
  expect(await statusWith({ limit: 1, windowMs: 3_600_000 })).toBe(200);
  expect(await statusWith({ limit: 2, windowMs: 3_600_000 })).toBe(200);
  expect(await statusWith({ limit: 1, windowMs: 3_600_000 })).toBe(429);
  expect(await statusWith({ limit: 1, windowMs: 1 })).toBe(200);
});

test.each([
  [undefined, [1, 2, 1]],
  [false, [1, 1, 1]],
])("with ipv6Subnet: %s, addresses in two /64 networks count as %j", async (ipv6Subnet, expected) => {
  const store = rateLimitStore(clients[0], { prefix: `subnet-${ipv6Subnet}:`, secret });
  rateLimit({ store, ipv6Subnet });
  const hits = [];
  for (const address of ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"]) {
    hits.push((await store.increment(address)).totalHits);
  }
  expect(hits).toEqual(expected);
});

test("with skipFailedRequests, a failed request is not counted, and a refused one frees no quota", async () => {
  const { statusOf, decrementCount, entries } = await limited({ limit: 2, skipFailedRequests: true });
  let failures = 0;
  for (const [i, [asked, expected]] of [
    [500, 500],
    [200, 200],
    [200, 200],
    ...Array(4).fill([200, 429]),
  ].entries()) {
    expect(await statusOf(i, asked)).toBe(expected);
    if (expected !== 200) await expect.poll(decrementCount).toBe(++failures);
  }
  expect(await entries()).toHaveLength(4);
});

test("with skipSuccessfulRequests, successful logins are not counted, even after a reset in another process", async () => {
  const { limiters, statusOf, decrementCount } = await limited({ limit: 1, skipSuccessfulRequests: true });
  expect([await statusOf(0, 401), await statusOf(), await statusOf()]).toEqual([401, 429, 429]);
  await limiters[1].resetKey(ip);
  for (const logins of [1, 2, 3]) {
    expect(await statusOf()).toBe(200);
    await expect.poll(decrementCount).toBe(logins);
  }
});

test("a limit may be a function or 0, and a key any value", async () => {
  const varying = await limited({ limit: () => 2, keyGenerator: () => "\n.*>".repeat(5000) });
  expect([await varying.statusOf(0), await varying.statusOf(1), await varying.statusOf(0)]).toEqual([
    200, 200, 429,
  ]);
  const watching = await limited({ limit: 0, keyGenerator: () => 7, handler: (_, __, next) => next() });
  for (const used of [1, 2, 3]) expect(await (await watching.request(used)).json()).toMatchObject({ used });
});

test("a tenant at its key quota refuses a new client, even with passOnStoreError", async () => {
  const { statusOf } = await limited({ limit: 5, passOnStoreError: true });
  cleanUp(vi.restoreAllMocks);
  vi.spyOn(rateWindow, "mostKeys", "get").mockReturnValue(0);
  expect(await statusOf()).toBe(429);
});

test("a missing grant and a bad option are errors", async () => {
  const store = rateLimitStore(await deployment.client({ caller: "stranger" }), { prefix: "a:", secret });
  await expect(store.increment(ip)).rejects.toMatchObject({ code: "forbidden" });
  expect(() => rateLimitStore(clients[0], { prefix: "a:", secret: "hunter2" })).toThrow(
    /^secret(?!.*hunter2)/,
  );
  expect(() => rateLimitStore(clients[0], { secret })).toThrow(/^prefix/);
});
