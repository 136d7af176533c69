import { z } from "zod";
import { parseOrThrow, slug } from "../base/schemas.js";

export const groupSchema = z.strictObject({
  name: slug,
  placement: z.enum(["tenant", "hashed", "sharded"]),
  retentionSeconds: z.int().positive().optional(),
});

/**
 * A set of actor types that share a log.
 *
 * `placement` sets what one command can change atomically: all of a tenant's state (`tenant`), one key's state
 * (`hashed`) or one shard's state (`sharded`). Without `retentionSeconds`, the log is kept for ever.
 */
export type Group = Readonly<z.infer<typeof groupSchema>>;

export function defineGroup(group: Group): Group {
  return parseOrThrow(groupSchema, group, "group", "invalid_definition");
}
