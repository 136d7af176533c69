import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";

export const dpopJtiEvents = defineEvents("dpopJti", {
  Recorded: z.object({ clientId: z.string(), jti: z.string(), expiresAt: instant }),
});
