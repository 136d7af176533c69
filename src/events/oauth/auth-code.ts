import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment, strings } from "../shared/fields.js";

export const authCodeEvents = defineEvents("authCode", {
  Issued: z.object({
    verifier: z.string(),
    userId: z.string(),
    clientId: z.string(),
    scopes: strings,
    redirectUri: z.string(),
    codeChallenge: z.string().nullable(),
    dpopJkt: z.string().optional(),
    data: attachment.optional(),
    expiresAt: instant,
  }),
  Redeemed: z.object({ familyId: z.string().optional() }),
  Revoked: z.object({ reason: z.string().optional() }),
});
