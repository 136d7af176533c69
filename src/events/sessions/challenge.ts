import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

export const challengeEvents = defineEvents("challenge", {
  Issued: z.object({
    type: z.string(),
    mac: z.string(),
    attemptsLeft: z.int(),
    userId: z.string().optional(),
    data: attachment.optional(),
    expiresAt: instant,
  }),
  Missed: z.object({}),
  Locked: z.object({}),
  Consumed: z.object({}),
});
