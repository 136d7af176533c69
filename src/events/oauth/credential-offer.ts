import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment, strings } from "../shared/fields.js";

export const credentialOfferEvents = defineEvents("credentialOffer", {
  Offered: z.object({
    verifier: z.string(),
    userId: z.string(),
    configurationIds: strings,
    /** The HMAC of the transaction code, if the offer has one. */
    mac: z.string().optional(),
    attemptsLeft: z.int(),
    data: attachment.optional(),
    expiresAt: instant,
  }),
  Missed: z.object({}),
  Locked: z.object({}),
  Claimed: z.object({}),
  Revoked: z.object({ reason: z.string().optional() }),
});
