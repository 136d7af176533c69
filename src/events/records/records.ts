import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

const key = z.array(z.union([z.string(), z.number(), z.object({ $bytes: z.string() })])).readonly();

/** A record's key in JSON form. It is always a tuple, and bytes are in base64. */
export type WireKey = z.infer<typeof key>;

export const recordsEvents = defineEvents("records", {
  Put: z.object({
    family: z.string(),
    key,
    value: z.unknown(),
    revision: z.int(),
    expiresAt: instant.optional(),
  }),
  Deleted: z.object({ family: z.string(), key }),
});

export type PutData = z.infer<typeof recordsEvents.vocabulary.schemas.Put>;
