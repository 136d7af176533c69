import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";
import { instant } from "../../engine/base/schemas.js";

export const userCodeEvents = defineEvents("userCode", {
  Reserved: z.object({ deviceId: z.string(), expiresAt: instant }),
});
