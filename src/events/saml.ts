import { z } from "zod";
import { defineEvents } from "../model/events.js";
import { instant } from "../model/schemas.js";
import { attachment } from "./fields.js";

export const samlRequestEvents = defineEvents("samlRequest", {
  Opened: z.object({ issuer: z.string(), data: attachment.optional(), expiresAt: instant }),
  Consumed: z.object({}),
});

export const samlAssertionEvents = defineEvents("samlAssertion", {
  Recorded: z.object({ issuer: z.string(), id: z.string(), expiresAt: instant }),
});
