import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";
import { attachment } from "./fields.js";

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
