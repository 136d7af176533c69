import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";
import { attachment } from "./fields.js";

export const parEvents = defineEvents("par", {
  Pushed: z.object({
    verifier: z.string(),
    clientId: z.string(),
    parameters: attachment,
    expiresAt: instant,
  }),
  Consumed: z.object({}),
});
