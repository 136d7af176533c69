import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

export const signOutEvents = defineEvents("signOut", {
  Requested: z.object({
    userId: z.string(),
    clientId: z.string().optional(),
    sessions: z.boolean(),
    grants: z.boolean(),
  }),
  Completed: z.object({}),
});
