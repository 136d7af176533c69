import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment, strings } from "../shared/fields.js";

export const refreshTokenEvents = defineEvents("refreshToken", {
  Issued: z.object({
    verifier: z.string(),
    userId: z.string(),
    clientId: z.string(),
    scopes: strings,
    dpopJkt: z.string().optional(),
    data: attachment.optional(),
    graceSeconds: z.int(),
    grantedAt: instant,
    expiresAt: instant,
  }),
  Rotated: z.object({ verifier: z.string() }),
  Reissued: z.object({ verifier: z.string() }),
  Revoked: z.object({ reason: z.string().optional() }),
});
