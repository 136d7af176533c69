import { spawnSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { serve } from "../../src/server/index.js";
import { root } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

const rules = join(root, "infra/prometheus/alerts.yml");

function promtool(args: string[], input?: string) {
  const { status, stdout, stderr, error } = spawnSync("promtool", args, { input, encoding: "utf8" });
  if (error) throw new Error("promtool is missing: it comes with Debian's package prometheus");
  return { status, output: stdout + stderr };
}

const shards = (hot: number) =>
  [hot, 60, 60, 60, 60].map((perMinute, shard) => [
    `latchlog_shard_commands_total{job="j",shard="a:b:enam:dpp:${shard}"}`,
    `0+${perMinute}x30`,
  ]);

test.each([
  [
    "LatchlogInvalidConfiguration",
    [["latchlog_invalid_configurations_total", "0x27 1x3"]],
    [["latchlog_invalid_configurations_total", "1x30"]],
  ],
  ["LatchlogHotShard", shards(660), shards(540)],
  [
    "LatchlogStaleFollower",
    [["latchlog_follower_leases_lapsed_total", "0x27 1x3"]],
    [["latchlog_follower_leases_lapsed_total", "0 1x30"]],
  ],
  [
    "LatchlogUnownedPartition",
    [["latchlog_partitions_unowned", "0x25 2x5"]],
    [["latchlog_partitions_unowned", "0x20 2 0x9"]],
  ],
])("%s fires when its condition holds, and not otherwise", (alert, firingSeries, normalSeries) => {
  const testOf = (series: string[][], firing: number) => ({
    interval: "1m",
    input_series: series.map(([name, values]) => ({ series: name, values })),
    promql_expr_test: [
      {
        expr: `count(ALERTS{alertname="${alert}",alertstate="firing"}) or vector(0)`,
        eval_time: "30m",
        exp_samples: [{ labels: "{}", value: firing }],
      },
    ],
  });
  const file = join(tempFolder(), "test.json");
  writeFileSync(
    file,
    JSON.stringify({ rule_files: [rules], tests: [testOf(firingSeries, 1), testOf(normalSeries, 0)] }),
  );
  expect(promtool(["test", "rules", file])).toMatchObject({ status: 0 });
});

test("a host's metrics pass promtool's check, include all that the alert rules use, and are all documented", async () => {
  const server = await serve({ dataDir: tempFolder() });
  cleanUp(server.stop);
  const text = await (await fetch(`${server.httpUrl}/metrics`)).text();
  expect(promtool(["check", "metrics"], text)).toEqual({ status: 0, output: "" });
  const served = Array.from(text.matchAll(/^# TYPE (\w+)/gm), ([, name]) => name);
  const namesIn = (path: string) => [...new Set(readFileSync(path, "utf8").match(/latchlog_\w+/g))];
  expect(served).toEqual(expect.arrayContaining(namesIn(rules)));
  expect(namesIn(join(root, "docs/reference/metrics.md")).sort()).toEqual(served.sort());
});
