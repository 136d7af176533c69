import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment } from "../shared/fields.js";

export const samlRequestEvents = defineEvents("samlRequest", {
  Opened: z.object({ issuer: z.string(), data: attachment.optional(), expiresAt: instant }),
  Consumed: z.object({}),
});

export const samlAssertionEvents = defineEvents("samlAssertion", {
  Recorded: z.object({ issuer: z.string(), id: z.string(), expiresAt: instant }),
});
