import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

export const userCodeEvents = defineEvents("userCode", {
  Reserved: z.object({ deviceId: z.string(), expiresAt: instant }),
});
