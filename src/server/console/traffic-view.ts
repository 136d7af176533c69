import type { Shard } from "../../engine/routing/shard-map.js";
import {
  bucketMidpointMs,
  busiest,
  type Counts,
  plotSeconds,
  type Report,
  sumOf,
  totalOf,
} from "./traffic.js";
import type { Load, ShardRow, TrafficView } from "./views.js";

const recentSeconds = 5;
const rowsShown = 12;
/**
 * A second is shown only this long after it ends, so that hosts whose clocks are slightly behind have finished
 * it.
 */
const settleMs = 500;

type Second = Report["seconds"][number];

export interface TrafficContext {
  readonly now: number;
  /** The start time of the oldest host. */
  readonly since: number;
  /** Returns the row's shards, or an empty list if this host does not know the actor or the generation. */
  shardsOf(row: Omit<ShardRow, "cells">): readonly Shard[];
}

/** Combines the hosts' traffic reports into the figures that the overview page shows. */
export function sumTraffic(
  reports: readonly Report[],
  { now, since, shardsOf }: TrafficContext,
): TrafficView {
  const end = Math.floor((now - settleMs) / 1000);
  const start = Math.min(end, Math.max(Math.floor(now / 1000) - plotSeconds + 1, Math.floor(since / 1000)));
  const bySecond = Array.from({ length: end - start }, (): Second[] => []);
  for (const each of reports.flatMap(({ seconds }) => seconds)) bySecond[each.second - start]?.push(each);

  const windowSeconds = Math.max(1, Math.min(recentSeconds, end - start));
  const recentOf = (seconds: readonly Second[]): Load =>
    loadOf(
      seconds.filter(({ second }) => second >= end - windowSeconds && second < end),
      windowSeconds,
    );
  const { rows, rest } = busiest(
    reports.flatMap(({ shards }) => shards),
    rowsShown,
  );
  return {
    hosts: Object.fromEntries(reports.map(({ host, seconds }) => [host, recentOf(seconds).commands])),
    recent: recentOf(reports.flatMap(({ seconds }) => seconds)),
    seconds: bySecond.map((parts, at) => ({ time: (start + at) * 1000, ...loadOf(parts, 1) })),
    shards: rows.map(({ commands, ...row }) => ({ ...row, cells: cellsOf(commands, shardsOf(row)) })),
    otherShardCommands: reports.reduce((sum, report) => sum + report.otherShardCommands, rest),
  };
}

function loadOf(parts: readonly Second[], seconds: number): Load {
  const latencies = sumOf(parts.map((part) => part.latencies));
  return {
    commands: totalOf(latencies) / seconds,
    refused: parts.reduce((sum, { refused }) => sum + refused, 0) / seconds,
    p50Ms: percentileOf(latencies, 0.5),
    p99Ms: percentileOf(latencies, 0.99),
  };
}

function percentileOf(latencies: Counts, share: number): number | undefined {
  let remaining = totalOf(latencies) * share;
  for (const [bucket, count] of latencies) {
    remaining -= count;
    if (remaining <= 0) return Number(bucketMidpointMs(bucket).toPrecision(3));
  }
  return undefined;
}

/** Returns a cell for every shard, including idle ones, so that an uneven distribution is visible. */
function cellsOf(commands: Counts, shards: readonly Shard[]): ShardRow["cells"] {
  const byIndex = new Map(commands);
  const length = Math.max(shards.length, Math.max(...byIndex.keys()) + 1);
  return Array.from({ length }, (_, at) => ({ region: shards[at]?.region, commands: byIndex.get(at) ?? 0 }));
}
