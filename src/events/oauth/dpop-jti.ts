import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

export const dpopJtiEvents = defineEvents("dpopJti", {
  Recorded: z.object({ clientId: z.string(), jti: z.string(), expiresAt: instant }),
});
