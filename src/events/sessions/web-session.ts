import { z } from "zod";
import { instant } from "../../engine/base/schemas.js";
import { defineEvents } from "../../engine/model/events.js";

/** `maxAgeMs` is the cookie's maximum age. It is absent if the cookie lasts until the browser closes. */
const expiry = z.object({ expiresAt: instant, maxAgeMs: z.int().optional() });

export const webSessionEvents = defineEvents("webSession", {
  /** The client encrypts `content` with a key that it derives from the session's ID. */
  Saved: expiry.extend({ content: z.string() }),
  Touched: expiry,
  /** The ended session is kept as a tombstone until `expiresAt`. */
  Ended: z.object({ expiresAt: instant }),
});
