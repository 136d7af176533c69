import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";
import { attachment, strings } from "../shared/fields.js";

const requested = z.object({
  verifier: z.string(),
  clientId: z.string(),
  scopes: strings,
  data: attachment.optional(),
  intervalSeconds: z.int(),
  expiresAt: instant,
});

const afterRequest = {
  Polled: z.object({}),
  SlowedDown: z.object({ intervalSeconds: z.int() }),
  Approved: z.object({ userId: z.string(), scopes: strings, data: attachment.optional() }),
  Denied: z.object({ reason: z.string().optional() }),
  Redeemed: z.object({}),
};

export const deviceCodeEvents = defineEvents("deviceCode", { Requested: requested, ...afterRequest });

export const cibaEvents = defineEvents("ciba", {
  Requested: requested.extend({ loginHint: z.string(), bindingMessage: z.string().optional() }),
  ...afterRequest,
});
