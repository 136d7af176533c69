import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

export const rateWindowEvents = defineEvents("rateWindow", {
  /**
   * Adds `by` hits, which count against the limit until the time `until`. If `by` is 0, the event only records the
   * window's length, as the time from the event to `until`.
   */
  Incremented: z.object({ by: z.int(), until: instant }),
  Decremented: z.object({ by: z.int() }),
  Reset: z.object({}),
});
