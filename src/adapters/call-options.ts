import { z } from "zod";
import { limits } from "../engine/base/limits.js";
import type { CallOptions } from "../engine/client/calls.js";

/** The settings that every store has. */
export const callSettings = z.strictObject({
  /** Default: the client's tenant. */
  tenant: z.string().min(1).max(limits.tenantChars).optional(),
  /** The timeout of each call to Latchlog. Default: the client's. */
  timeoutMs: z.number().positive().max(limits.deadlineMs).optional(),
});

/**
 * Returns the options for a store's calls. An HTTP request is waiting for each answer, so a call gains nothing from
 * being queued, or from waiting for a lost connection.
 */
export function callOptionsOf({ tenant, timeoutMs }: z.output<typeof callSettings>): CallOptions {
  return { tenant, timeoutMs, lane: "direct", failFast: true };
}
