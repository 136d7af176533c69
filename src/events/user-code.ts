import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";

export const userCodeEvents = defineEvents("userCode", {
  Reserved: z.object({ deviceId: z.string(), expiresAt: instant }),
});
