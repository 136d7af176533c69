import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { strings } from "../shared/fields.js";

export const trustTerms = z.object({
  issuer: z.string(),
  audience: z.string(),
  subjectPrefix: z.string(),
  /** If true, the token's subject must equal `subjectPrefix`. */
  exact: z.boolean(),
  /** The keys that the subject may sign with. If absent, it may use any of the tenant's keys. */
  keyIds: strings.optional(),
  signaturesPerMinute: z.int(),
  expiresAt: instant.optional(),
});

export const trustEvents = defineEvents("trust", {
  Added: trustTerms,
  Removed: z.object({}),
});
