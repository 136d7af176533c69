import { expect, test } from "vitest";
import { plotSeconds, reportSchema, Traffic } from "../../../src/server/console/traffic.js";
import { sumTraffic } from "../../../src/server/console/traffic-view.js";
import { serverLimits } from "../../../src/server/limits.js";

const start = 1_800_000_000_000;
const actor = { name: "session" };
const routed = (index?: number, tenant = "acme") =>
  ({
    actor,
    address: { tenant, shard: index === undefined ? undefined : { generation: 1, index } },
  }) as never;

function hosts(count: number) {
  const clock = { now: start };
  const all = Array.from({ length: count }, () => new Traffic(() => clock.now));
  const view = () =>
    sumTraffic(
      all.map((traffic, at) => reportSchema.parse(traffic.report(`h${at}`))),
      { now: clock.now, since: start, shardsOf: () => Array(4).fill({ region: "enam" }) },
    );
  return { clock, all, view };
}

test("percentiles cover all hosts' commands, and are accurate to 10%", () => {
  const { clock, all, view } = hosts(2);
  for (let count = 0; count < 980; count++) all[0].count(routed(), false, 2);
  for (let count = 0; count < 20; count++) all[1].count(routed(), true, 300);
  clock.now += 1600;
  const { seconds, hosts: byHost } = view();
  expect(seconds).toMatchObject([{ time: start, commands: 1000, refused: 20 }]);
  expect(Math.abs(seconds[0].p50Ms / 2 - 1)).toBeLessThan(0.1);
  expect(Math.abs(seconds[0].p99Ms / 300 - 1)).toBeLessThan(0.1);
  expect(byHost).toEqual({ h0: 980, h1: 20 });
});

test("an idle second has no latency, and old samples do not reappear when the buffer wraps", () => {
  const { clock, all, view } = hosts(1);
  all[0].count(routed(1), false, 2);
  clock.now += plotSeconds * 1000 + 1600;
  const { seconds, shards } = view();
  expect(seconds.length).toBeGreaterThan(plotSeconds - 3);
  expect(seconds.filter(({ commands, p50Ms }) => commands > 0 || p50Ms !== undefined)).toEqual([]);
  expect(shards).toEqual([]);
});

test("the heat map sums over hosts, and includes idle shards", () => {
  const { all, view } = hosts(2);
  for (const index of [0, 2, 2]) all[0].count(routed(index), false, 1);
  all[1].count(routed(2), false, 1);
  expect(view().shards[0].cells.map(({ commands }) => commands)).toEqual([1, 0, 3, 0]);
});

test("the report stays bounded with many tenants, and still counts every command", () => {
  const { all, view } = hosts(1);
  const total = serverLimits.metricLabels * 2;
  for (let tenant = 0; tenant < total; tenant++) all[0].count(routed(0, `t${tenant}`), false, 1);
  expect(all[0].report("h").shards).toHaveLength(100);
  const { shards, otherShardCommands } = view();
  expect(shards.length + otherShardCommands).toBe(total);
});
