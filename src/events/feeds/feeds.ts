import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

/** Where an event stands in its partition's log: see `LogOrder` in `model/reaction.ts`. */
export const logOrder = z.tuple([z.int(), z.int(), z.int()]).readonly();

export const publishedRevocation = z.object({
  sequence: z.int(),
  type: z.string(),
  subject: z.string(),
  reason: z.string().optional(),
  details: attachment.optional(),
  /** Set for one of Latchlog's own, which was committed elsewhere first. */
  time: instant.optional(),
});

export const revocationFeedEvents = defineEvents("revocationFeed", {
  Opened: z.object({}),
  Published: publishedRevocation,
  /** The feed holds all that one source has had, up to here. */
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
