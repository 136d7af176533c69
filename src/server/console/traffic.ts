import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import type { Actor } from "../../engine/model/types.js";
import type { RoutedCommand } from "../../engine/state/context.js";
import { serverLimits } from "../limits.js";

export const plotSeconds = 300;
const sliceSeconds = 10;
const slicesKept = 6;
const rowsReported = 100;

/** Pairs of an index and a count. The index identifies a latency bucket or a shard. */
const counts = z.array(z.tuple([z.int().min(0).max(limits.shards), z.int()]));

/**
 * The traffic report that hosts send each other. A host ignores a report from another version that it cannot
 * parse.
 */
export const reportSchema = z.object({
  host: z.string(),
  seconds: z.array(z.object({ second: z.int(), refused: z.int(), latencies: counts })),
  shards: z.array(z.object({ tenant: z.string(), actor: z.string(), generation: z.int(), commands: counts })),
  otherShardCommands: z.int(),
});
export type Report = z.infer<typeof reportSchema>;
type Row = Report["shards"][number];

/**
 * Latencies are kept as a histogram, because buckets can be summed across hosts and percentiles cannot. With
 * four buckets for each doubling, a percentile is accurate to within 10%.
 */
const bucketsPerDoubling = 4;
const minMs = 0.01;

function bucketOf(ms: number): number {
  return Math.max(0, Math.floor(Math.log2(ms / minMs) * bucketsPerDoubling));
}

export function bucketMidpointMs(bucket: number): number {
  return minMs * 2 ** ((bucket + 0.5) / bucketsPerDoubling);
}

interface Second {
  readonly second: number;
  refused: number;
  readonly latencies: Map<number, number>;
}

/**
 * The command counts of one ten-second period. `others` counts the commands to shards beyond the limit on
 * `cells`.
 */
interface Slice {
  readonly slice: number;
  /** Command counts by actor, tenant, generation and shard index. */
  readonly shards: Map<Actor, Map<string, Map<number, Map<number, number>>>>;
  cells: number;
  others: number;
}

/**
 * Records one host's recent commands in two ring buffers: latencies by the second, and shard counts by the
 * ten-second slice. Old slots are overwritten when a command is counted, so no timer is needed.
 */
export class Traffic {
  private readonly seconds: Second[] = [];
  private readonly slices: Slice[] = [];

  /** `now` must read the clock that all hosts share, because their counts are summed second by second. */
  constructor(private readonly now: () => number) {}

  count({ actor, address: { tenant, shard } }: RoutedCommand, isRefused: boolean, durationMs: number): void {
    const second = this.currentSecond();
    if (isRefused) second.refused++;
    add(second.latencies, bucketOf(durationMs), 1);
    if (shard === undefined) return;
    const slice = this.sliceOf(second.second);
    let row = slice.shards.get(actor)?.get(tenant)?.get(shard.generation);
    if (!row?.has(shard.index)) {
      if (slice.cells >= serverLimits.metricLabels) {
        slice.others++;
        return;
      }
      slice.cells++;
      row ??= innerMap(innerMap(innerMap(slice.shards, actor), tenant), shard.generation);
    }
    add(row, shard.index, 1);
  }

  report(host: string): Report {
    const now = Math.floor(this.now() / 1000);
    const seconds = this.seconds.filter(({ second }) => second > now - plotSeconds);
    const slices = this.slices.filter(({ slice }) => slice > Math.floor(now / sliceSeconds) - slicesKept);
    const { rows, rest } = busiest(slices.flatMap(rowsOf), rowsReported);
    return {
      host,
      seconds: seconds.map(({ latencies, ...second }) => ({ ...second, latencies: [...latencies] })),
      shards: rows,
      otherShardCommands: slices.reduce((sum, { others }) => sum + others, rest),
    };
  }

  private currentSecond(): Second {
    const second = Math.floor(this.now() / 1000);
    const existing = this.seconds[second % plotSeconds];
    if (existing?.second === second) return existing;
    const fresh = { second, refused: 0, latencies: new Map() };
    this.seconds[second % plotSeconds] = fresh;
    return fresh;
  }

  private sliceOf(second: number): Slice {
    const slice = Math.floor(second / sliceSeconds);
    const existing = this.slices[slice % slicesKept];
    if (existing?.slice === slice) return existing;
    const fresh = { slice, shards: new Map(), cells: 0, others: 0 };
    this.slices[slice % slicesKept] = fresh;
    return fresh;
  }
}

/**
 * Merges the rows that have the same actor, tenant and generation, and returns the `maxRows` busiest. `rest` is
 * the number of commands in the remaining rows.
 */
export function busiest(parts: readonly Row[], maxRows: number): { rows: Row[]; rest: number } {
  const merged = new Map<string, Row>();
  for (const part of parts) {
    const name = `${part.actor} ${part.generation} ${part.tenant}`;
    merged.set(name, { ...part, commands: sumOf([merged.get(name)?.commands ?? [], part.commands]) });
  }
  const ranked = Array.from(merged.values(), (row) => ({ row, total: totalOf(row.commands) })).sort(
    (a, b) => b.total - a.total,
  );
  return {
    rows: ranked.slice(0, maxRows).map(({ row }) => row),
    rest: ranked.slice(maxRows).reduce((sum, { total }) => sum + total, 0),
  };
}

export type Counts = z.infer<typeof counts>;

/** Sums the counts for each index, and sorts the result by index. */
export function sumOf(parts: readonly Counts[]): Counts {
  const sums = new Map<number, number>();
  for (const [index, count] of parts.flat()) add(sums, index, count);
  return [...sums].sort(([a], [b]) => a - b);
}

export function totalOf(part: Counts): number {
  return part.reduce((sum, [, count]) => sum + count, 0);
}

function rowsOf({ shards }: Slice): Row[] {
  return [...shards].flatMap(([{ name: actor }, tenants]) =>
    [...tenants].flatMap(([tenant, generations]) =>
      Array.from(generations, ([generation, cells]) => ({ tenant, actor, generation, commands: [...cells] })),
    ),
  );
}

function add(sums: Map<number, number>, index: number, count: number): void {
  sums.set(index, (sums.get(index) ?? 0) + count);
}

function innerMap<Key, Inner, Value>(outer: Map<Key, Map<Inner, Value>>, key: Key): Map<Inner, Value> {
  const inner = outer.get(key) ?? new Map<Inner, Value>();
  outer.set(key, inner);
  return inner;
}
