import { z } from "zod";
import { limits } from "../../base/limits.js";
import { slug } from "../../base/schemas.js";

const shardCount = z.int().min(1).max(limits.shards);

const generationSchema = z.object({
  generation: z.int().min(0).max(limits.generations),
  shards: shardCount,
  /** Each region's share of the shards. */
  shares: z.record(slug, z.int().min(0)),
  /** Shard counts for individual actors, which replace `shards`. */
  overrides: z.record(z.string(), shardCount),
  /** Shard keys that are salted, to spread their commands over all the shards. */
  salts: z.array(z.object({ key: z.string(), salt: z.string() })),
  /**
   * Set once the generation holds only keys with self-routing IDs. Look-ups for other keys then skip it. Its IDs
   * still work.
   */
  retired: z.boolean().optional(),
});

/** One version of a group's division into shards. It never changes, except that it can be retired. */
export type Generation = Readonly<z.infer<typeof generationSchema>>;

export const planSchema = z.object({
  /** Increases with every change to the plan. */
  revision: z.int().min(0),
  /** Newest first, so the first generation is the current one. */
  generations: z.tuple([generationSchema], generationSchema),
});

/** A tenant's current and earlier generations for one sharded group. */
export type ShardPlan = Readonly<z.infer<typeof planSchema>>;

const defaultShares: Readonly<Record<string, number>> = { apac: 20, enam: 40, weur: 40 };

/** Returns the plan for a tenant that has no configuration. Never change it, because stored state depends on it. */
export function defaultPlan(regions: readonly string[]): ShardPlan {
  const hasDefaultRegions = regions.toSorted().join() === Object.keys(defaultShares).join();
  const evenShare = (index: number): number =>
    Math.floor((100 + regions.length - 1 - index) / regions.length);
  const shares = hasDefaultRegions
    ? defaultShares
    : Object.fromEntries(regions.toSorted().map((region, index) => [region, evenShare(index)]));
  return { revision: 0, generations: [{ generation: 1, shards: 20, shares, overrides: {}, salts: [] }] };
}

/** The number of unexpired keys that one actor has in one generation. */
export interface KeyCounts {
  readonly actor: string;
  readonly generation: number;
  readonly keys: number;
  /** Whether the keys are self-routing IDs, which still work after their generation is retired. */
  readonly selfRouting: boolean;
  /** When the last key expires. Undefined if any key never expires. */
  readonly until?: number | undefined;
}

/** Operations on all of the current tenant's partitions, for the actor that manages the sharding configuration. */
export interface Topology {
  /**
   * Sends a plan to each of the group's partitions, and resolves when all have committed it. The earlier
   * generations are then closed to new keys.
   */
  install(group: string, plan: ShardPlan): Promise<void>;
  /** Counts the keys in all of the group's partitions, with strong reads. */
  census(group: string): Promise<KeyCounts[]>;
}
