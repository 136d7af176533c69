import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

export const tokenRevocationEvents = defineEvents("tokenRevocation", {
  Revoked: z.object({ jti: z.string(), expiresAt: instant, reason: z.string().optional() }),
});
