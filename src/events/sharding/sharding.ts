import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

const groupConfig = z.object({
  shards: z.int(),
  /** By actor. */
  overrides: z.record(z.string(), z.int()),
  salts: z.array(z.object({ key: z.string(), salt: z.string() })),
});

/** How one generation divides all of a tenant's sharded groups. */
export const generationConfig = z.object({
  generation: z.int(),
  shares: z.record(z.string(), z.int()),
  /** The count of every group that is not listed. */
  shards: z.int(),
  groups: z.record(z.string(), groupConfig),
});

export const annotations = z.object({
  descriptions: z.record(z.string(), z.string()),
  /** Actors that must always be divided alike. */
  colocationRules: z.array(z.object({ members: z.array(z.string()), description: z.string().optional() })),
});

export const shardingEvents = defineEvents("sharding", {
  /** `previous` is given whole, because the first is a default that no event has set. */
  Migrated: z.object({ next: generationConfig, previous: generationConfig, validUntil: instant }),
  /** A generation from before this tenant's state was here. It holds no keys, but its IDs are well formed. */
  Recalled: z.object({ earlier: generationConfig, validUntil: instant.optional() }),
  Annotated: annotations,
  /** With no time, the generation is kept until somebody retires it. */
  Rescheduled: z.object({ generation: z.int(), validUntil: instant.optional() }),
  Retired: z.object({ generation: z.int() }),
});
