import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";
import { attachment } from "./fields.js";

export const vpRequestEvents = defineEvents("vpRequest", {
  Opened: z.object({
    verifier: z.string(),
    clientId: z.string(),
    data: attachment.optional(),
    expiresAt: instant,
  }),
  Received: z.object({}),
  Verified: z.object({ outcome: attachment.optional() }),
  Failed: z.object({ reason: z.string().optional() }),
});
