import { z } from "zod";
import { planSchema } from "../model/sharding/shard-plan.js";

/** A request from a host to a partition's owner. It travels on a subject that callers may not publish to. */
export const partitionRequestSchema = z.union([
  // Decide a command. The host is either forwarding a caller's command, or sending one of its own.
  z.object({
    caller: z.string(),
    command: z.unknown(),
    /** Decide the command only if this earlier shard generation has its key. */
    lookIn: z.int().optional(),
    /** Answer a search from this partition's state alone. */
    partOnly: z.boolean().optional(),
  }),
  // Commit this shard plan for the tenant.
  z.object({ id: z.string(), tenant: z.string(), install: planSchema }),
  // Count the tenant's live keys.
  z.object({ id: z.string(), tenant: z.string(), census: z.literal(true) }),
]);

export type PartitionRequest = z.infer<typeof partitionRequestSchema>;
