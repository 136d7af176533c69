import { z } from "zod";
import { parseOrThrow, slug } from "../base/schemas.js";

export const groupSchema = z.strictObject({
  name: slug,
  placement: z.enum(["tenant", "hashed", "sharded"]),
  retentionSeconds: z.int().positive().optional(),
});

/**
 * Actor types that live together and share a log.
 *
 * `placement` says what one command can change at once: all of a tenant's state (`tenant`), one
 * key's (`hashed`) or one shard's (`sharded`). With no `retentionSeconds` the log is kept for ever.
 */
export type Group = Readonly<z.infer<typeof groupSchema>>;

export function defineGroup(group: Group): Group {
  return parseOrThrow(groupSchema, group, "group", "invalid_definition");
}
