import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

export const tokenBucketEvents = defineEvents("tokenBucket", {
  Taken: z.object({ cost: z.number(), refillPerMinute: z.number() }),
  Reset: z.object({}),
});
