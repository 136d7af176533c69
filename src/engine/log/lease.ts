import { z } from "zod";
import { limits } from "../base/limits.js";

/**
 * A read lease. The follower promises to stop answering `ttlMs` after it sent this message, unless it renews the
 * lease. A `ttlMs` of 0 releases the lease.
 */
export const leaseSchema = z.object({
  ttlMs: z.int().min(0).max(limits.maxStalenessMs),
  projection: z.string().max(64),
  version: z.int(),
  /** The identity of the log that `counters` refer to. Followers of the first release omit it. */
  log: z.string().max(64).optional(),
  /** For each partition that the follower reads, the counter of the last commit that it has applied. */
  counters: z.record(z.string(), z.int()),
});

export type Lease = z.infer<typeof leaseSchema>;

/** A host's request that followers acknowledge the commit at `position` once they have applied it. */
export const ackRequestSchema = z.object({ position: z.string().max(128) });
/** A follower's acknowledgement, which names the follower's lease. */
export const ackSchema = ackRequestSchema.extend({ lease: z.string().max(64) });

/** Parses and validates a small JSON message. Returns undefined if the message is malformed. */
export function tryParse<T>(schema: z.ZodType<T>, data: Uint8Array): T | undefined {
  try {
    return schema.parse(JSON.parse(Buffer.from(data).toString()));
  } catch {
    return undefined;
  }
}
