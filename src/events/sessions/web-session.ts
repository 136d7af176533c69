import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

/** `maxAgeMs` is the cookie's, and is left out for one that lasts until the browser closes. */
const expiry = z.object({ expiresAt: instant, maxAgeMs: z.int().optional() });

export const webSessionEvents = defineEvents("webSession", {
  /** `content` is encrypted by the client, with a key that only the session's ID gives. */
  Saved: expiry.extend({ content: z.string() }),
  Touched: expiry,
  /** The end is remembered until `expiresAt`. */
  Ended: z.object({ expiresAt: instant }),
});
