import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

export const parEvents = defineEvents("par", {
  Pushed: z.object({
    verifier: z.string(),
    clientId: z.string(),
    parameters: attachment,
    expiresAt: instant,
  }),
  Consumed: z.object({}),
});
