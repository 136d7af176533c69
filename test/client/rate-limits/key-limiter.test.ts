import { beforeAll, expect, test, vi } from "vitest";
import { type Latch, rateWindow, tokenBucket } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { lowerLimit } from "../../support/limits.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";

let url: string;
let deployment: ReturnType<typeof deploymentOn>;
let clients: Latch[];
beforeAll(async () => {
  url = (await startTestNats()).url;
  deployment = deploymentOn(url);
  await Promise.all([deployment.host(), deployment.host(), deployment.js()]);
  clients = [await deployment.client(), await deployment.client()];
});

const keyOf = (id: string, rateLimitPerMinute?: number) => ({ id, tenant: "default", rateLimitPerMinute });
const longTimeout = { timeoutMs: 30_000 };
const entriesOf = async (key: string) =>
  (await deployment.entriesOf("scratch")).filter((entry) => entry.key === key);
const countOf = async (id: string) => (await clients[0].actor(rateWindow, `api-key:${id}`).read()).count;
/** Makes leases outlast the test, however slow the machine is. */
const keepLeases = () => lowerLimit("quotaLeaseMs", 60_000);
const many = (count: number, each) => Promise.all(Array.from({ length: count }, (_, i) => each(i)));

test("of 300 concurrent takes from two clients, a bucket grants 100, and logs only those", async () => {
  const take = (i) => clients[i % 2].actor(tokenBucket, "burst").take({ refillPerMinute: 0.01 });
  const codes = await many(300, (i) =>
    take(i).then(
      () => "taken",
      ({ code }) => code,
    ),
  );
  expect(codes.filter((code) => code === "taken")).toHaveLength(100);
  expect(codes.filter((code) => code === "rate_limited")).toHaveLength(200);
  expect(await entriesOf("burst")).toHaveLength(100);
});

test("two limiters without leases share one limit exactly, and see a reset immediately", async () => {
  const limiters = clients.map((latch) => latch.apiKeys.limiter(longTimeout));
  const answers = await many(500, (i) => limiters[i % 2].take(keyOf("exact", 120)));
  expect(answers.filter(({ allowed }) => allowed)).toHaveLength(120);
  expect(new Set(answers.flatMap(({ quota }) => quota?.remaining ?? [])).size).toBe(120);
  const { reason, retryAfterMs } = answers.at(-1);
  expect([reason, retryAfterMs > 0 && retryAfterMs <= 60_000]).toEqual(["rate_limited", true]);
  await clients[0].actor(rateWindow, "api-key:exact").reset();
  expect(await limiters[1].take(keyOf("exact", 120))).toMatchObject({ quota: { remaining: 119 } });
});

test("leases need few commands, and let exactly the limit through", async () => {
  const [busy, quiet, rare] = [0, 1, 1].map((i) =>
    clients[i].apiKeys.limiter({ ...longTimeout, leaseShare: 0.05 }),
  );
  const key = keyOf("leased", 2000);
  let passed = 0;
  for (const [limiter, requests] of [
    [rare, 1],
    [quiet, 150],
    [busy, 3000],
  ]) {
    for (let i = 0; i < requests; i++) passed += Number((await limiter.take(key)).allowed);
  }
  expect(passed).toBe(2000);
  expect((await entriesOf("api-key:leased")).length).toBeLessThan(60);
});

test("20 processes that lease refuse nothing under the limit, however the traffic is spread", async () => {
  const limiters = await many(20, (i) =>
    clients[i % 2].apiKeys.limiter({ ...longTimeout, leaseShare: 0.05 }),
  );
  const key = keyOf("spread", 1000);
  const answers = [];
  for (let i = 0; i < 37; i++) answers.push(...(await many(20, (each) => limiters[each].take(key))));
  // One process now needs the quota that the others have leased.
  answers.push(...(await many(260, () => limiters[0].take(key))));
  expect(answers.filter(({ allowed }) => !allowed)).toEqual([]);
  const overTheLimit = await many(20, (each) => limiters[each].take(key));
  expect(overTheLimit.map(({ reason }) => reason)).toEqual(Array(20).fill("rate_limited"));
});

test("a client that closes gives its leases back", async () => {
  keepLeases();
  const latch = await deployment.client();
  const limiter = latch.apiKeys.limiter({ ...longTimeout, leaseShare: 1 });
  for (let i = 0; i < 4; i++) await limiter.take(keyOf("closing", 100));
  expect(await countOf("closing")).toBe(7);
  await latch.close();
  expect(await countOf("closing")).toBe(4);
});

test("a request is refunded once, and never to a later window", async () => {
  const limiter = clients[0].apiKeys.limiter(longTimeout);
  const [first, second] = await many(3, () => limiter.take(keyOf("refunded", 5)));
  await Promise.all([limiter.refund(first), limiter.refund(first)]);
  expect(await countOf("refunded")).toBe(2);
  await clients[0].actor(rateWindow, "api-key:refunded").reset();
  await clients[1].apiKeys.limiter(longTimeout).take(keyOf("refunded", 5));
  await limiter.refund(second);
  expect(await countOf("refunded")).toBe(1);
});

test("a raised limit applies at once, although the refusal is cached", async () => {
  const limiter = clients[0].apiKeys.limiter({ ...longTimeout, leaseShare: 1 });
  const takes = await many(3, () => limiter.take(keyOf("raised", 2)));
  expect(takes.map(({ allowed }) => allowed)).toEqual([true, true, false]);
  expect(await limiter.take(keyOf("raised", 3))).toMatchObject({ allowed: true });
});

test("a lease expires with its window, and when the limit changes", async () => {
  keepLeases();
  const limiter = clients[0].apiKeys.limiter({ ...longTimeout, leaseShare: 1 });
  for (let i = 0; i < 4; i++) await limiter.take(keyOf("lapsing", 100));
  expect(await countOf("lapsing")).toBe(7);
  lowerLimit("quotaLeaseMs", 1);
  expect(await limiter.take(keyOf("lapsing", 4))).toMatchObject({ allowed: false });

  keepLeases();
  for (let i = 0; i < 2; i++) await limiter.take(keyOf("short", 100));
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, "now").mockImplementation(() => now() + 60_000);
  const taking = limiter.take(keyOf("short", 100));
  clock.mockRestore();
  await taking;
  expect(await countOf("short")).toBe(4);
});

test("with no host, the remaining lease is used, and then whenUnavailable decides", async () => {
  keepLeases();
  const isolated = deploymentOn(url);
  const host = await isolated.host();
  const { apiKeys } = await isolated.client();
  const key = keyOf("k", 100);
  const leased = apiKeys.limiter({ leaseShare: 0.5, timeoutMs: 3000 });
  for (let i = 0; i < 2; i++) await leased.take(key);
  await host.stop();
  expect(await leased.take(key)).toMatchObject({ allowed: true, quota: { remaining: 97 } });
  expect(await leased.take(key)).toMatchObject({ allowed: false, reason: "unavailable" });
  const failOpen = apiKeys.limiter({ whenUnavailable: "allow", timeoutMs: 50 });
  expect(await failOpen.take(key)).toEqual({ allowed: true, uncounted: true });
  expect(await failOpen.take(keyOf("free"))).toEqual({ allowed: true });
  expect(await failOpen.take(keyOf("shut", 0))).toMatchObject({ allowed: false, reason: "rate_limited" });
  await isolated.host();
  await expect.poll(() => leased.take(key)).toMatchObject({ allowed: true });
});

test("a missing grant throws and a tenant at its key quota is refused, regardless of whenUnavailable", async () => {
  const failOpen = { ...longTimeout, whenUnavailable: "allow" };
  const unauthorised = (await deployment.client({ caller: "stranger" })).apiKeys.limiter(failOpen);
  await expect(unauthorised.take(keyOf("k", 5))).rejects.toMatchObject({ code: "forbidden" });

  cleanUp(vi.restoreAllMocks);
  vi.spyOn(rateWindow, "mostKeys", "get").mockReturnValue(3);
  const limiter = clients[0].apiKeys.limiter(failOpen);
  const answers = await many(30, (i) => limiter.take({ ...keyOf(`k-${i}`, 5), tenant: "flooded" }));
  expect(answers.filter(({ allowed }) => allowed)).toHaveLength(3);
  expect(answers.filter(({ reason }) => reason === "too_many_keys")).toHaveLength(27);
});

test("the error for a bad option names the option", () => {
  expect(() => clients[0].apiKeys.limiter({ leaseShare: 5 })).toThrow(/leaseShare/);
});
