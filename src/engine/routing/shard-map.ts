import { invariant } from "../base/errors.js";
import type { Generation } from "../model/sharding/shard-plan.js";
import { fnv1a } from "./fnv1a.js";

export interface Shard {
  readonly generation: number;
  readonly index: number;
  readonly region: string;
  /** `generation:index`, as entries name it. */
  readonly id: string;
}

export function shardOf(generation: number, index: number, region: string): Shard {
  return { generation, index, region, id: `${generation}:${index}` };
}

/** One generation's shards of a group, and the region of each. */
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

/** Worked out once for each generation, which is never changed. */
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

/** A salted key is spread over the shards, and still each of its `spread` values has only one. */
export function shardIn(generation: Generation, actor: string, shardKey: string, spread: string): Shard {
  const salt = cacheOf(generation).salts.get(shardKey);
  return shardMapOf(generation, actor).shardFor(
    salt === undefined ? shardKey : `${shardKey}:${salt}:${spread}`,
  );
}

/** The item that a number falls on, going round the list. */
export function pick<T>(items: readonly T[], number: number): T {
  const item = items[number % items.length];
  invariant(item !== undefined, "a list of shards or partitions is never empty");
  return item;
}

/** Largest remainder, in whole numbers so that no rounding can differ. Order and ties are alphabetical. */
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
