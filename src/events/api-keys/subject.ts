import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

export const subjectEvents = defineEvents("subject", {
  Frozen: z.object({ reason: z.string().optional() }),
  Unfrozen: z.object({}),
});
