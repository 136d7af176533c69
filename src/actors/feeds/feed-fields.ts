import { z } from "zod";
import { nestsTooDeep } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { attachment } from "../../events/shared/fields.js";
import { authLimits } from "../shared/limits.js";

/** An event type cannot contain `*`, so that a pattern can always match it exactly. */
export const eventType = z
  .string()
  .regex(/^[A-Za-z][\w.-]{0,63}$/, 'expected up to 64 letters, digits and ._-, such as "identity.frozen"');

/** JSON that the publisher attaches to an event. Every subscriber sees it, so it must not hold secrets. */
export const details = attachment
  .refine(
    (value) => Buffer.byteLength(JSON.stringify(value)) <= authLimits.feedDetailsBytes,
    `expected at most ${authLimits.feedDetailsBytes} bytes of JSON`,
  )
  // This limit is lower than a command's. `webhook.queue` nests the details more deeply, and must never be
  // refused.
  .refine(
    (value) => !nestsTooDeep(value, authLimits.feedDetailsDepth),
    `expected at most ${authLimits.feedDetailsDepth} levels of nesting`,
  );

// Refuse a `*` in any other position. A pattern such as `doc*` would match nothing, and silently miss
// revocations.
const pattern = z
  .string()
  .max(limits.keyChars)
  .regex(
    /^(?:[^*]+|(?:[^*]+[.:])?\*)$/,
    'expected a value, "*", or a prefix such as "doc:*" or "identity.*"',
  );

export const patterns = z.array(pattern).min(1).max(authLimits.feedPatterns);

export function matchesAny(filters: readonly string[], value: string): boolean {
  return filters.some((each) => (each.endsWith("*") ? value.startsWith(each.slice(0, -1)) : value === each));
}
