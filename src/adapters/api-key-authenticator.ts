import type { KeyLimiter } from "../client/rate-limits/key-limiter.js";
import type { Refusal } from "../engine/model/decision.js";
import type { KeyVerdict } from "../projections/api-keys/api-key-index.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type Invalid, satisfies } from "../projections/shared/verdict.js";

type Headers = Readonly<Record<string, string>>;

/** What a route requires of an API key. */
export interface RequiredScopes {
  /** The key must have all of these scopes. */
  readonly scopes: readonly string[];
  /** The tenant to which the key must belong. Set it if the keys come from a follower of all tenants. */
  readonly tenant?: string | undefined;
}

/** The HTTP response for a request that is refused. */
export interface RefusedRequest {
  readonly key?: undefined;
  readonly status: 401 | 403 | 429 | 503;
  readonly headers: Headers;
  readonly body: { readonly ok: false; readonly error: Refusal };
}

/** The verified key, or a refusal. In both cases, add `headers` to the response. */
export type Admission = { readonly key: VerifiedKey; readonly headers: Headers } | RefusedRequest;

/**
 * With this share most requests make no network call, and a key still gets 85% of its limit across four
 * processes.
 */
export const defaultLeaseShare = 0.05;

// RFC 6750, section 3: a challenge must have a parameter, and must not name an error if no token was sent.
const challenge = 'Bearer realm="api"';
const scopeToken = /^[\x21\x23-\x5b\x5d-\x7e]+$/;

const noKey = refused(401, "unauthenticated", "send an API key as `Authorization: Bearer …` or `X-API-Key`", {
  "WWW-Authenticate": challenge,
});
const badKey = refused(401, "unauthenticated", "the API key is unknown, or is not valid now", {
  "WWW-Authenticate": `${challenge}, error="invalid_token"`,
});
const stale = refused(503, "stale", "API keys cannot be checked just now", { "Retry-After": "1" });

/**
 * Authenticates and rate-limits HTTP requests by API key. Each framework's middleware and `/verify` use it.
 */
export class ApiKeyAuthenticator {
  /** The requests already counted. A request counts once, even if both a router and a route check it. */
  readonly #counted = new WeakSet<object>();

  constructor(
    private readonly keys: { verifyFresh(secret: string): Promise<KeyVerdict> },
    private readonly limiter: KeyLimiter,
  ) {}

  /**
   * Checks a request's key, scopes and rate limit. It calls `header` with lower-case names. It rejects only
   * on an unexpected error, such as a missing grant.
   */
  async admit(
    request: object,
    header: (name: string) => unknown,
    required: RequiredScopes,
  ): Promise<Admission> {
    const secret = extractSecret(header);
    if (secret === undefined) return noKey;
    const verdict = await this.keys.verifyFresh(secret);
    if (!verdict.valid) return invalidKeyResponse(verdict);
    const { key } = verdict;
    // Check the tenant before the scopes, so that another tenant's key gets the same answer as an unknown
    // key.
    if (required.tenant !== undefined && key.tenant !== required.tenant) return badKey;
    if (!satisfies(key.scopes, required)) return insufficientScope(required.scopes);
    if (key.rateLimitPerMinute === undefined || this.#counted.has(request)) return { key, headers: {} };
    this.#counted.add(request);
    return this.#count(key, key.rateLimitPerMinute);
  }

  async #count(key: VerifiedKey, limit: number): Promise<Admission> {
    const allowance = await this.limiter.take(key);
    if (allowance.allowed) {
      return { key, headers: allowance.quota ? quotaHeaders(limit, allowance.quota) : {} };
    }
    const { reason, retryAfterMs } = allowance;
    const retry = { "Retry-After": String(toSeconds(retryAfterMs)) };
    if (reason !== "rate_limited") {
      return refused(503, "unavailable", "the API key's requests cannot be counted just now", retry);
    }
    return refused(429, "rate_limited", `the API key's limit of ${limit} requests a minute is reached`, {
      ...retry,
      ...quotaHeaders(limit, { remaining: 0, resetAfterMs: retryAfterMs }),
    });
  }
}

/**
 * Returns the response for an invalid key. It hides the reason, so a caller cannot tell whether the key ever
 * existed.
 */
export function invalidKeyResponse({ reason }: Invalid): RefusedRequest {
  return reason === "stale" ? stale : badKey;
}

/**
 * Prefers `X-API-Key`. If both headers are sent, `Authorization` identifies something else, such as the end
 * user.
 */
function extractSecret(header: (name: string) => unknown): string | undefined {
  const [apiKeyHeader, authorization] = [header("x-api-key"), header("authorization")];
  if (typeof apiKeyHeader === "string" && apiKeyHeader !== "") return apiKeyHeader;
  return typeof authorization === "string" ? /^Bearer +(.+)$/i.exec(authorization)?.[1] : undefined;
}

function insufficientScope(scopes: readonly string[]): RefusedRequest {
  // Omit the `scope` parameter if a scope has characters that the header's grammar cannot represent.
  const scopeParameter = scopes.every((scope) => scopeToken.test(scope))
    ? `, scope="${scopes.join(" ")}"`
    : "";
  return refused(403, "forbidden", `the API key needs the scope ${scopes.join(" and ")}`, {
    "WWW-Authenticate": `${challenge}, error="insufficient_scope"${scopeParameter}`,
  });
}

/** The headers follow draft-ietf-httpapi-ratelimit-headers, version 8 and later. */
function quotaHeaders(limit: number, quota: { remaining: number; resetAfterMs: number }): Headers {
  return {
    "RateLimit-Policy": `"key";q=${limit};w=60`,
    RateLimit: `"key";r=${quota.remaining};t=${toSeconds(quota.resetAfterMs)}`,
  };
}

function toSeconds(ms: number): number {
  return Math.max(1, Math.ceil(ms / 1000));
}

function refused(
  status: RefusedRequest["status"],
  code: string,
  message: string,
  headers: Headers,
): RefusedRequest {
  return { status, headers, body: { ok: false, error: { code, message } } };
}
