import { beforeAll, expect, test, vi } from "vitest";
import { PartitionState } from "../../../src/engine/host/partition/partition-state.js";
import { startProxy } from "../../support/nats/proxy.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { hostClock, minuteMs, note, notesOn, range, write } from "./fixtures.js";

const partition = "1.notes.enam.0";

let server: Awaited<ReturnType<typeof startTestNats>>;
beforeAll(async () => {
  server = await startTestNats();
});

/** Starts an owner that can be cut off from NATS, and a second host. */
async function start(settings = {}) {
  const deployment = notesOn(server.url, settings);
  const proxy = await startProxy(server);
  const owner = await deployment.host({ region: "enam", nats: { servers: proxy.url } });
  const second = await deployment.host();
  const latch = await deployment.client();
  const status = async () => (await latch.status()).partitions.find(({ name }) => name === partition);
  const load = vi.spyOn(PartitionState, "load");
  cleanUp(() => load.mockRestore());
  const loads = () => load.mock.calls.filter(([, log]) => log.partition.name === partition).length;
  const caughtUp = () =>
    expect.poll(status).toMatchObject({ owner: owner.id, standby: { host: second.id, lag: 0 } });
  return { ...deployment, proxy, owner, second, latch, status, load, loads, caughtUp };
}

test("a standby takes over without loading, with the state, the command IDs and the timers", async () => {
  const { latch, proxy, second, status, load, loads, caughtUp, written } = await start({
    snapshotAfterBytes: 500,
  });
  await caughtUp();
  const first = await latch.send(write("k", "first", { id: "once" }));
  for (const n of range(10)) await latch.send(write("k", `line ${n}`));
  await caughtUp();
  expect(await second.metrics()).toContain(`latchlog_standby_lag_commits{partition="${partition}"} 0`);
  await latch.actor(note, "alarm").write({ text: "set", ringInMs: 1000 });

  load.mockClear();
  proxy.blackhole();
  cleanUp(proxy.heal);
  expect(await latch.send(write("k", "first", { id: "once" }))).toEqual(first);
  expect(await latch.send(write("k", "last"))).toMatchObject({ result: { line: 12 } });
  await expect.poll(written).toContain("rang");
  expect([loads(), await status()]).toMatchObject([0, { owner: second.id, standby: undefined }]);
  expect((await written()).filter((text) => text === "rang" || text === "first")).toEqual(["first", "rang"]);
});

test("a host with the standby turned off loads a partition only when it is to own it", async () => {
  const { latch, owner, status, loads } = await start({ standby: false });
  await latch.send(write("k", "a"));
  expect([loads(), await status()]).toMatchObject([0, { owner: owner.id, standby: undefined }]);
  await owner.stop();
  expect(await latch.send(write("k", "b"))).toMatchObject({ result: { line: 2 } });
  expect(loads()).toBe(1);
});

test("a standby that followed the log while the clock was ahead loads the partition again", async () => {
  const { latch, logged, caughtUp } = await start();
  await latch.actor(note, "k").write({ text: "a", ttlMs: 2 * minuteMs });
  const clock = hostClock();
  clock.advance(4 * minuteMs);
  await latch.send(write("other", "ahead", { id: "no-deadline" }));
  await caughtUp();
  clock.advance(-4 * minuteMs);
  await expect
    .poll(() => logged.filter((line) => line.partition === partition).map(({ cause }) => cause))
    .toContain("the clock was set back, so the standby loads the partition again");
});
