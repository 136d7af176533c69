import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

/** An event's position in its partition's log. See `LogOrder` in `engine/model/reaction.ts`. */
export const logOrder = z.tuple([z.int(), z.int(), z.int()]).readonly();

export const publishedRevocation = z.object({
  sequence: z.int(),
  type: z.string(),
  subject: z.string(),
  reason: z.string().optional(),
  details: attachment.optional(),
  /**
   * The time of the original commit. It is set only for Latchlog's own revocations, which are copied from
   * another log.
   */
  time: instant.optional(),
});

export const revocationFeedEvents = defineEvents("revocationFeed", {
  Opened: z.object({}),
  Published: publishedRevocation,
  /** The feed has received every revocation from `source` up to the log position `order`. */
  Relayed: z.object({ source: z.string(), order: logOrder }),
});

export const publishedChange = z.object({
  sequence: z.int(),
  type: z.enum(["grant", "revoke", "modify"]),
  subject: z.string(),
  resource: z.string(),
  relation: z.string(),
  details: attachment.optional(),
});

export const permissionChangesEvents = defineEvents("permissionChanges", { Published: publishedChange });
