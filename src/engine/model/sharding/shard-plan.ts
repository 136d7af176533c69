import { z } from "zod";
import { limits } from "../../base/limits.js";
import { slug } from "../../base/schemas.js";

const shardCount = z.int().min(1).max(limits.shards);

const generationSchema = z.object({
  generation: z.int().min(0).max(limits.generations),
  shards: shardCount,
  /** Each region's share of the shards. */
  shares: z.record(slug, z.int().min(0)),
  /** Actors that have a count of their own. */
  overrides: z.record(z.string(), shardCount),
  /** Shard keys that are spread over all the shards. */
  salts: z.array(z.object({ key: z.string(), salt: z.string() })),
  /** It holds no key without an ID, and is no longer looked in. IDs go on working. */
  retired: z.boolean().optional(),
});

/** One way of dividing a group into shards. It never changes, but to be retired. */
export type Generation = Readonly<z.infer<typeof generationSchema>>;

export const planSchema = z.object({
  /** Rises with every change. */
  revision: z.int().min(0),
  /** The current one first, then the earlier ones, newest first. */
  generations: z.tuple([generationSchema], generationSchema),
});

/** How one tenant's part of one sharded group is divided, now and before. */
export type ShardPlan = Readonly<z.infer<typeof planSchema>>;

const defaultShares: Readonly<Record<string, number>> = { apac: 20, enam: 40, weur: 40 };

/** What holds for a tenant with no configuration. Stored state depends on it, so it cannot change. */
export function defaultPlan(regions: readonly string[]): ShardPlan {
  const hasDefaultRegions = regions.toSorted().join() === Object.keys(defaultShares).join();
  const evenShare = (index: number): number =>
    Math.floor((100 + regions.length - 1 - index) / regions.length);
  const shares = hasDefaultRegions
    ? defaultShares
    : Object.fromEntries(regions.toSorted().map((region, index) => [region, evenShare(index)]));
  return { revision: 0, generations: [{ generation: 1, shards: 20, shares, overrides: {}, salts: [] }] };
}

/** The live keys of one actor in one generation. */
export interface KeyCounts {
  readonly actor: string;
  readonly generation: number;
  readonly keys: number;
  /** Whether they are found by ID, and so do not depend on the generation being looked in. */
  readonly selfRouting: boolean;
  /** When the last of them expires. Not set if one never does. */
  readonly until?: number | undefined;
}

/** The partitions of the tenant in hand, as the keeper of the sharding configuration needs them. */
export interface Topology {
  /** Resolves when each of the group's partitions has committed the plan, which closes the earlier generations. */
  install(group: string, plan: ShardPlan): Promise<void>;
  /** A strong count, over all of the group's partitions. */
  census(group: string): Promise<KeyCounts[]>;
}
