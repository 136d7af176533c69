import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

export const keyUsageEvents = defineEvents("keyUsage", {
  /** Holds only the uses that are later than the ones already recorded. */
  Used: z.object({ uses: z.array(z.object({ id: z.string(), at: instant })) }),
});
