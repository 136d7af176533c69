import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { sealed } from "../../engine/model/vault.js";

const parties = { userId: z.string().optional(), clientId: z.string().optional() };

export const oidcEntityEvents = defineEvents("oidcEntity", {
  Saved: z.object({
    model: z.string(),
    ...parties,
    payload: sealed.optional(),
    family: z.object({ key: z.string(), round: z.int() }).optional(),
    userCodeMac: z.string().optional(),
    expiresAt: instant.optional(),
  }),
  Consumed: z.object({}),
  Destroyed: z.object({}),
});

export const oidcFamilyEvents = defineEvents("oidcFamily", {
  Extended: z.object({ ...parties, expiresAt: instant.optional() }),
  Cleared: z.object({ model: z.string() }),
  Revoked: z.object({ reason: z.string() }),
});

export const oidcRegistrationEvents = defineEvents("oidcRegistration", {
  Saved: z.object({
    model: z.string(),
    clientId: z.string().optional(),
    payload: sealed,
    expiresAt: instant.optional(),
  }),
  Destroyed: z.object({}),
});
