import { fnv1a } from "./fnv1a.js";

export interface Shard {
  readonly generation: number;
  readonly index: number;
  readonly region: string;
  /** `generation:index`, as entries name it. */
  readonly id: string;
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
      .flatMap(({ region, seats }) => Array.from({ length: seats }, () => region))
      .map((region, index) => ({ generation, index, region, id: `${generation}:${index}` }));
  }

  shardFor(shardKey: string): Shard {
    return at(this.shards, fnv1a(shardKey));
  }
}

/** The item that a number falls on, going round the list. */
export function at<T>(items: readonly T[], number: number): T {
  const item = items[number % items.length];
  if (item === undefined) throw new RangeError("nothing to choose from");
  return item;
}

/** Largest remainder, in whole numbers so that no rounding can differ. Order and ties are alphabetical. */
function apportion(
  count: number,
  shares: Readonly<Record<string, number>>,
): { region: string; seats: number }[] {
  const total = Object.values(shares).reduce((sum, share) => sum + share, 0);
  const regions = Object.entries(shares)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([region, share]) => ({
      region,
      seats: Math.floor((count * share) / total),
      remainder: (count * share) % total,
    }));
  const left = count - regions.reduce((sum, { seats }) => sum + seats, 0);
  for (const region of regions.toSorted((a, b) => b.remainder - a.remainder).slice(0, left)) region.seats++;
  return regions;
}
