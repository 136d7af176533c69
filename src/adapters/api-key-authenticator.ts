import type { Allowance, KeyLimiter } from "../client/rate-limits/key-limiter.js";
import type { Refusal } from "../engine/model/decision.js";
import type { KeyVerdict } from "../projections/api-keys/api-key-index.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type Invalid, invalid, satisfies } from "../projections/shared/verdict.js";

type Headers = Readonly<Record<string, string>>;

interface Quota {
  readonly remaining: number;
  readonly resetAfterMs: number;
}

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

/** With this share, most requests by a busy key make no network call. */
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

/** A request that has been counted, and the headers that its response is to carry. */
interface Counted {
  readonly allowance: Allowance;
  readonly headers: Headers;
  readonly limit: number;
  readonly quota: Quota;
}

/** A request counts once, even if a router and a route both check it, with different authenticators. */
const countedRequests = new WeakMap<object, Counted>();

/**
 * Authenticates and rate-limits HTTP requests by API key. Each framework's middleware and `/verify` use it.
 */
export class ApiKeyAuthenticator {
  constructor(
    private readonly verify: (secret: string) => KeyVerdict | Promise<KeyVerdict>,
    private readonly limiter: KeyLimiter,
  ) {}

  /**
   * Checks a request's key, scopes and rate limit. It calls `header` with lower-case names. It rejects only
   * on an unexpected error, such as a missing grant. A refused request spends no quota, even if an earlier
   * check has counted it.
   */
  async admit(
    request: object,
    header: (name: string) => unknown,
    required: RequiredScopes,
  ): Promise<Admission> {
    const admission = await this.#authorize(extractSecret(header), required);
    const counted = countedRequests.get(request);
    if (!admission.key) return counted ? this.#refund(request, counted, admission) : admission;
    const limit = admission.key.rateLimitPerMinute;
    return limit === undefined || counted ? admission : this.#count(request, admission.key, limit);
  }

  async #authorize(secret: string | undefined, required: RequiredScopes): Promise<Admission> {
    if (secret === undefined) return noKey;
    const verdict = await this.verify(secret);
    if (!verdict.valid) return invalidKeyResponse(verdict);
    const { key } = verdict;
    // Check the tenant before the scopes, so that another tenant's key gets the same answer as an unknown
    // key.
    if (required.tenant !== undefined && key.tenant !== required.tenant) return badKey;
    if (!satisfies(key.scopes, required)) return insufficientScope(required.scopes);
    return { key, headers: {} };
  }

  async #refund(request: object, counted: Counted, refusal: RefusedRequest): Promise<RefusedRequest> {
    countedRequests.delete(request);
    await this.limiter.refund(counted.allowance);
    // Hono's middleware sets the earlier check's headers last, so those are corrected too.
    const { limit, quota } = counted;
    const headers = Object.assign(
      counted.headers,
      quotaHeaders(limit, { ...quota, remaining: quota.remaining + 1 }),
    );
    return { ...refusal, headers: { ...refusal.headers, ...headers } };
  }

  async #count(request: object, key: VerifiedKey, limit: number): Promise<Admission> {
    const allowance = await this.limiter.take(key);
    if (allowance.allowed) {
      const { quota } = allowance;
      if (!quota) return { key, headers: {} };
      const headers = quotaHeaders(limit, quota);
      countedRequests.set(request, { allowance, headers, limit, quota });
      return { key, headers };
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
 * Like `verifyFresh`, but the verdict is `stale` if catching up takes longer than `timeoutMs`. A known key costs
 * no timer.
 */
export function verifyWithin(
  keys: { verify(secret: string): KeyVerdict; verifyFresh(secret: string): Promise<KeyVerdict> },
  secret: string,
  timeoutMs: number,
): KeyVerdict | Promise<KeyVerdict> {
  const verdict = keys.verify(secret);
  if (verdict !== invalid.unknown) return verdict;
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, timeoutMs, invalid.stale);
    keys
      .verifyFresh(secret)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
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
function quotaHeaders(limit: number, quota: Quota): Headers {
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
