import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";
import { strings } from "../shared/fields.js";

const peer = z.object({
  fingerprints: strings,
  tokenHash: z.string().optional(),
  scopes: strings,
  resources: z.record(z.string(), strings),
  displayName: z.string().optional(),
  enabled: z.boolean(),
});

export const peerEvents = defineEvents("peer", {
  Put: peer,
  /** Holds only the settings that changed. Null removes a setting. */
  Updated: peer.partial().extend({ tokenHash: z.string().nullish(), displayName: z.string().nullish() }),
  Removed: z.object({}),
});
