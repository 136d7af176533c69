import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

const groupConfig = z.object({
  shards: z.int(),
  /** Shard counts for individual actors, by actor name. */
  overrides: z.record(z.string(), z.int()),
  salts: z.array(z.object({ key: z.string(), salt: z.string() })),
});

/** One generation of a tenant's sharding configuration. It covers all the sharded groups. */
export const generationConfig = z.object({
  generation: z.int(),
  shares: z.record(z.string(), z.int()),
  /** The shard count of every group that `groups` does not list. */
  shards: z.int(),
  groups: z.record(z.string(), groupConfig),
});

export const annotations = z.object({
  descriptions: z.record(z.string(), z.string()),
  /** Each rule lists actors that must always be in the same group and have the same shard count. */
  colocationRules: z.array(z.object({ members: z.array(z.string()), description: z.string().optional() })),
});

export const shardingEvents = defineEvents("sharding", {
  /** The event includes all of `previous`, because the first generation is a default that no event has recorded. */
  Migrated: z.object({ next: generationConfig, previous: generationConfig, validUntil: instant }),
  /**
   * Declares a generation that the tenant used before it moved to this deployment. The generation holds no
   * keys, but its IDs count as well formed.
   */
  Recalled: z.object({ earlier: generationConfig, validUntil: instant.optional() }),
  Annotated: annotations,
  /** Sets when a generation is retired. Without `validUntil`, it is kept until an operator retires it. */
  Rescheduled: z.object({ generation: z.int(), validUntil: instant.optional() }),
  Retired: z.object({ generation: z.int() }),
});
