import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { strings } from "../shared/fields.js";

export const trustTerms = z.object({
  issuer: z.string(),
  audience: z.string(),
  subjectPrefix: z.string(),
  /** The prefix must be the whole subject. */
  exact: z.boolean(),
  /** Without it, every key of the tenant. */
  keyIds: strings.optional(),
  signaturesPerMinute: z.int(),
  expiresAt: instant.optional(),
});

export const trustEvents = defineEvents("trust", {
  Added: trustTerms,
  Removed: z.object({}),
});
