import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";

export const tokenRevocationEvents = defineEvents("tokenRevocation", {
  Revoked: z.object({ jti: z.string(), expiresAt: instant, reason: z.string().optional() }),
});
