import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

export const sessionEvents = defineEvents("session", {
  Created: z.object({
    verifier: z.string(),
    userId: z.string(),
    data: attachment,
    expiresAt: instant,
    maxExpiresAt: instant,
  }),
  Merged: z.object({ data: attachment }),
  Extended: z.object({ expiresAt: instant }),
  Ended: z.object({ reason: z.string().optional() }),
});
