import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { strings } from "../shared/fields.js";

const key = z.object({
  hash: z.string(),
  name: z.string(),
  scopes: strings,
  prefix: z.string().optional(),
  owner: z.string().optional(),
  expiresAt: instant.optional(),
  rateLimitPerMinute: z.int().optional(),
  tags: strings.optional(),
});

export const apiKeyEvents = defineEvents("apiKey", {
  Created: key,
  Imported: key.extend({ createdAt: instant }),
  /** Holds only the settings that changed. Null removes a setting. */
  Updated: z.object({
    name: z.string().optional(),
    scopes: strings.optional(),
    owner: z.string().nullish(),
    expiresAt: instant.nullish(),
    rateLimitPerMinute: z.int().nullish(),
    tags: strings.nullish(),
  }),
  Disabled: z.object({}),
  Enabled: z.object({}),
  /** The key was replaced by `successor`, and expires at `overlapEndsAt`. */
  Rotated: z.object({ successor: z.string(), overlapEndsAt: instant }),
  /** `revokedAt` is set only for an imported key, which another system revoked at that time. */
  Revoked: z.object({ revokedAt: instant.optional() }),
});
