import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

const names = z.array(z.string());

export const grantsEvents = defineEvents("grants", {
  Put: z.object({ rules: z.array(z.object({ tenants: names, actors: names, commands: names })) }),
  Removed: z.object({}),
});
