import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";
import { instant } from "../../engine/base/schemas.js";

export const dpopJtiEvents = defineEvents("dpopJti", {
  Recorded: z.object({ clientId: z.string(), jti: z.string(), expiresAt: instant }),
});
