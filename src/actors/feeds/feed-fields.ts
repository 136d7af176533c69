import { z } from "zod";
import { nestsTooDeep } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { attachment } from "../../events/shared/fields.js";
import { authLimits } from "../shared/limits.js";

/** It has no `*`, so that a pattern can always name it. */
export const eventType = z
  .string()
  .regex(/^[A-Za-z][\w.-]{0,63}$/, 'expected up to 64 letters, digits and ._-, such as "identity.frozen"');

/** The publisher's own JSON. Every subscriber sees it, so it is no place for a secret. */
export const details = attachment
  .refine(
    (value) => Buffer.byteLength(JSON.stringify(value)) <= authLimits.feedDetailsBytes,
    `expected at most ${authLimits.feedDetailsBytes} bytes of JSON`,
  )
  // Less than a command may nest: the one that queues its webhooks wraps it, and must never be refused.
  .refine(
    (value) => !nestsTooDeep(value, authLimits.feedDetailsDepth),
    `expected at most ${authLimits.feedDetailsDepth} levels of nesting`,
  );

// Any other star is refused: `doc*` would otherwise match nothing, and nobody would hear of a revocation.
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
