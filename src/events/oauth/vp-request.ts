import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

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
