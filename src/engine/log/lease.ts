import { z } from "zod";
import { limits } from "../base/limits.js";

/** A follower's promise to stop serving `ttlMs` after it sent this, unless it renews. 0 gives the lease up. */
export const leaseSchema = z.object({
  ttlMs: z.int().min(0).max(limits.maxStalenessMs),
  projection: z.string().max(64),
  version: z.int(),
  /** The log that `counters` belong to. Followers of the first release leave it out. */
  log: z.string().max(64).optional(),
  /** The partitions that it follows, and the last commit applied from each. */
  counters: z.record(z.string(), z.int()),
});

export type Lease = z.infer<typeof leaseSchema>;

/** A host's question, "who has applied this commit?", and with `lease` a follower's answer. */
export const askSchema = z.object({ position: z.string().max(128) });
export const ackSchema = askSchema.extend({ lease: z.string().max(64) });

/** Reads a small JSON message from the bus, where anything else is to be passed over. */
export function tryParse<T>(schema: z.ZodType<T>, data: Uint8Array): T | undefined {
  try {
    return schema.parse(JSON.parse(Buffer.from(data).toString()));
  } catch {
    return undefined;
  }
}
