import { z } from "zod";
import { defineEvents } from "../../engine/model/events.js";

export const credentialEvents = defineEvents("credential", {
  Put: z.object({ keyVersion: z.int(), salt: z.string(), iv: z.string(), data: z.string() }),
  Deleted: z.object({}),
});
