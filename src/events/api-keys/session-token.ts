import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { strings } from "../shared/fields.js";

export const sessionTokenEvents = defineEvents("sessionToken", {
  Minted: z.object({
    verifier: z.string(),
    parentHash: z.string(),
    scopes: strings.optional(),
    expiresAt: instant,
  }),
  Revoked: z.object({}),
});
