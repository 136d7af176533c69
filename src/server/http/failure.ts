import type { ContentfulStatusCode } from "hono/utils/http-status";
import { z } from "zod";

/** The body of every error response. */
export const failureSchema = z.object({
  ok: z.literal(false),
  error: z.object({ code: z.string(), message: z.string() }),
  requestId: z.string(),
});

/** The HTTP status for each error code. Any other code is a client error, with status 400. */
const statuses = new Map<string, ContentfulStatusCode>([
  ["unauthenticated", 401],
  ["invalid_token", 401],
  ["forbidden", 403],
  ["untrusted_subject", 403],
  ["key_not_allowed", 403],
  ["not_found", 404],
  ["method_not_allowed", 405],
  ["already_exists", 409],
  ["conflict", 409],
  ["live_keys", 409],
  ["key_expired", 409],
  ["too_many_keys", 409],
  ["log_replaced", 410],
  ["feed_trimmed", 410],
  ["too_large", 413],
  ["rate_limited", 429],
  ["internal", 500],
  ["key_missing", 500],
  ["key_unusable", 500],
  ["unsealable", 500],
  ["overloaded", 503],
  ["closed", 503],
  ["stale", 503],
  ["clock_skew", 503],
  ["unavailable", 503],
  ["issuer_unavailable", 503],
  ["prepare_timeout", 503],
  ["deadline_exceeded", 504],
  ["timeout", 504],
]);

export function statusOf(code: string): ContentfulStatusCode {
  return statuses.get(code) ?? 400;
}
