// Tests a service whose wall clock is changed while it runs, or whose machine is suspended.

import { randomBytes } from "node:crypto";
import { syncBuiltinESMExports } from "node:module";
import os from "node:os";
import { beforeAll, expect, test, vi } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { limits } from "../../../src/engine/base/limits.js";
import { systemRuntime } from "../../../src/engine/base/system-runtime.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../../src/engine/nats/subject-names.js";
import { Connection } from "../../../src/engine/protocol/connection.js";
import { apiKeyIndex, connect } from "../../../src/index.js";
import { serveCli } from "../../support/cli.js";
import { outcomeOf } from "../../support/followers.js";
import { lowerLimit } from "../../support/limits.js";
import { startProxy } from "../../support/nats/proxy.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { minuteMs, oneRegion } from "../host/fixtures.js";

const hourMs = 60 * minuteMs;
const trueNow = Date.now.bind(Date);
const aKey = { name: "ci", scopes: [] };

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
  // The host has a process of its own, so that its clock stays right.
  const env = { LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64") };
  await serveCli(["--nats", nats.url, "--regions", oneRegion.regions.join()], { env });
});

function wallClock(aheadMs: number) {
  const clock = { aheadMs };
  const spy = vi.spyOn(Date, "now").mockImplementation(() => trueNow() + clock.aheadMs);
  cleanUp(() => spy.mockRestore());
  return clock;
}

async function service() {
  const proxy = await startProxy(nats);
  const latch = await connect({ servers: proxy.url });
  cleanUp(() => latch.close());
  cleanUp(proxy.heal);
  return { proxy, latch };
}

test.each([
  [hourMs, 0],
  [-hourMs, 0],
  [0, hourMs],
  [0, -hourMs],
])("a wall clock that steps from %i to %i ms ahead changes no verification result", async (before, after) => {
  const clock = wallClock(before);
  const { latch } = await service();
  const longLived = await latch.apiKeys.create({ ...aKey, expiresAt: trueNow() + 30 * minuteMs });
  const shortLived = await latch.apiKeys.create({ ...aKey, expiresAt: trueNow() + 30 * minuteMs });
  await latch.apiKeys.update(shortLived.id, { expiresAt: trueNow() + 500 });
  const keys = await latch.follow(apiKeyIndex, { reportUsage: false });
  const answers = () => [longLived, shortLived].map(({ secret }) => outcomeOf(keys.verify(secret)));
  await expect.poll(answers).toEqual(["valid", "expired"]);

  clock.aheadMs = after;
  expect(answers()).toEqual(["valid", "expired"]);
  await latch.apiKeys.create(aKey);
  await keys.catchUp();
  expect(answers()).toEqual(["valid", "expired"]);
});

test("a slow answer from NATS does not replace a good estimate of its clock", async () => {
  const clock = wallClock(-2000);
  const js = await JetStream.connect({ servers: nats.url }, new SubjectNames());
  const connection = await Connection.open(js, "admin");
  cleanUp(() => connection.close());
  const { steadyNow } = systemRuntime;
  const steady = vi.spyOn(systemRuntime, "steadyNow");
  cleanUp(() => steady.mockRestore());
  // The request seems to have been sent four seconds ago, and to have been answered half-way.
  steady.mockImplementationOnce(steadyNow).mockImplementationOnce(() => steadyNow() - 4000);
  vi.spyOn(js, "time").mockImplementationOnce(async () => trueNow() - 2000);
  await connection.compareClocks();
  expect(connection.now() - Date.now()).toBeGreaterThan(-clock.aheadMs / 2);
});

test("a follower that cannot renew after its wall clock has jumped goes stale, long before its lease ends", async () => {
  const clock = wallClock(0);
  const { proxy, latch } = await service();
  const keys = await latch.follow(apiKeyIndex, { maxStalenessMs: 60_000, reportUsage: false });
  proxy.blackhole();
  clock.aheadMs = hourMs;
  await expect.poll(() => keys.isFresh()).toBe(false);
});

test("time spent suspended counts towards the expiry of leases and keys", async () => {
  const { proxy, latch } = await service();
  const { secret } = await latch.apiKeys.create({ ...aKey, expiresAt: trueNow() + 30 * minuteMs });
  const [shortLived, longLived] = await Promise.all(
    [{ maxStalenessMs: 60_000 }, { serveStale: true }].map((options) => latch.follow(apiKeyIndex, options)),
  );
  proxy.blackhole();
  // In a suspension, only the wall clock and the system's uptime move.
  const uptime = os.uptime;
  const spy = vi.spyOn(os, "uptime").mockImplementation(() => uptime() + hourMs / 1000);
  syncBuiltinESMExports();
  cleanUp(() => {
    spy.mockRestore();
    syncBuiltinESMExports();
  });
  wallClock(hourMs);
  expect([shortLived, longLived].map((keys) => outcomeOf(keys.verify(secret)))).toEqual(["stale", "expired"]);
});

test("a retry is checked against real elapsed time, even if the wall clock was set back", async () => {
  const clock = wallClock(hourMs);
  const { proxy, latch } = await service();
  proxy.blackhole();
  const request = { id: "mine", actor: "version", command: "next" };
  const error = await latch.send(request, { timeoutMs: 50 }).catch((thrown) => thrown);
  clock.aheadMs = 0;
  lowerLimit("rememberedMs", 2 * limits.clockSkewMs + 60);
  await expect(error.retry()).rejects.toMatchObject({ code: "outcome_unknown" });
});
