import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

export const versionEvents = defineEvents("version", {
  Advanced: z.object({ version: z.int() }),
  Registered: z.object({ service: z.string(), version: z.string() }),
});
