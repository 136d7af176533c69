import { invariant } from "../base/errors.js";
import type { Generation } from "../model/sharding/shard-plan.js";
import { fnv1a } from "./fnv1a.js";

/** One shard of one generation. */
export interface Shard {
  readonly generation: number;
  readonly index: number;
  readonly region: string;
  /** `generation:index`, the form that log entries use. */
  readonly id: string;
}

export function shardOf(generation: number, index: number, region: string): Shard {
  return { generation, index, region, id: `${generation}:${index}` };
}

/** The shards of one generation, each assigned to a region. */
export class ShardMap {
  readonly shards: readonly Shard[];

  constructor(
    readonly generation: number,
    count: number,
    shares: Readonly<Record<string, number>>,
  ) {
    this.shards = apportion(count, shares)
      .flatMap(({ region, shards }) => Array.from({ length: shards }, () => region))
      .map((region, index) => shardOf(generation, index, region));
  }

  shardFor(shardKey: string): Shard {
    return pick(this.shards, fnv1a(shardKey));
  }
}

interface GenerationCache {
  readonly maps: Map<string, ShardMap>;
  readonly salts: Map<string, string>;
}

/** A generation object never changes, so its shard maps and salts are computed once. */
const cache = new WeakMap<Generation, GenerationCache>();

function cacheOf(generation: Generation): GenerationCache {
  let cached = cache.get(generation);
  if (cached === undefined) {
    cached = { maps: new Map(), salts: new Map(generation.salts.map(({ key, salt }) => [key, salt])) };
    cache.set(generation, cached);
  }
  return cached;
}

export function shardMapOf(generation: Generation, actor: string): ShardMap {
  const { maps } = cacheOf(generation);
  let map = maps.get(actor);
  if (map === undefined) {
    const { overrides, shards, shares } = generation;
    const count = Object.hasOwn(overrides, actor) ? overrides[actor] : undefined;
    map = new ShardMap(generation.generation, count ?? shards, shares);
    maps.set(actor, map);
  }
  return map;
}

/**
 * Returns the shard for a shard key. A salted key is hashed together with `spread`, so it is spread over all the
 * shards, but the same `spread` always gives the same shard.
 */
export function shardIn(generation: Generation, actor: string, shardKey: string, spread: string): Shard {
  const salt = cacheOf(generation).salts.get(shardKey);
  return shardMapOf(generation, actor).shardFor(
    salt === undefined ? shardKey : `${shardKey}:${salt}:${spread}`,
  );
}

/** Returns the item at `number` modulo the list's length. */
export function pick<T>(items: readonly T[], number: number): T {
  const item = items[number % items.length];
  invariant(item !== undefined, "a list of shards or partitions is never empty");
  return item;
}

/**
 * Divides the shards among the regions by the largest remainder method. It uses whole numbers, so that every
 * implementation rounds alike. Regions are listed alphabetically, and ties are broken in that order.
 */
function apportion(
  count: number,
  shares: Readonly<Record<string, number>>,
): { region: string; shards: number }[] {
  const total = Object.values(shares).reduce((sum, share) => sum + share, 0);
  const regions = Object.entries(shares)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([region, share]) => ({
      region,
      shards: Math.floor((count * share) / total),
      remainder: (count * share) % total,
    }));
  const left = count - regions.reduce((sum, { shards }) => sum + shards, 0);
  for (const region of regions.toSorted((a, b) => b.remainder - a.remainder).slice(0, left)) region.shards++;
  return regions;
}
