import type { KeyLimiter } from "../client/rate-limits/key-limiter.js";
import type { Refusal } from "../engine/model/decision.js";
import type { KeyVerdict } from "../projections/api-keys/api-key-index.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type Invalid, satisfies } from "../projections/shared/verdict.js";

type Headers = Readonly<Record<string, string>>;

export interface RequiredScopes {
  /** The key needs all of them. */
  readonly scopes: readonly string[];
  /** For keys that come from a follower of every tenant. */
  readonly tenant?: string | undefined;
}

export interface RefusedRequest {
  readonly key?: undefined;
  readonly status: 401 | 403 | 429 | 503;
  readonly headers: Headers;
  readonly body: { readonly ok: false; readonly error: Refusal };
}

/** Either way, `headers` belong on the response. */
export type Admission = { readonly key: VerifiedKey; readonly headers: Headers } | RefusedRequest;

/** Most requests then make no network call, and four processes still give a key 85% of its limit. */
export const defaultLeaseShare = 0.05;

// RFC 6750, section 3: a challenge has at least one parameter, and names no error if no token was sent.
const challenge = 'Bearer realm="api"';
const scopeToken = /^[\x21\x23-\x5b\x5d-\x7e]+$/;

const noKey = refused(401, "unauthenticated", "send an API key as `Authorization: Bearer …` or `X-API-Key`", {
  "WWW-Authenticate": challenge,
});
const badKey = refused(401, "unauthenticated", "the API key is unknown, or is not valid now", {
  "WWW-Authenticate": `${challenge}, error="invalid_token"`,
});
const stale = refused(503, "stale", "API keys cannot be checked just now", { "Retry-After": "1" });

/** Judges HTTP requests by their API keys, for every framework's middleware and for `/verify`. */
export class ApiKeyAuthenticator {
  /** A request may pass a router's check and then a route's, and counts once. */
  readonly #counted = new WeakSet<object>();

  constructor(
    private readonly keys: { verifyFresh(secret: string): Promise<KeyVerdict> },
    private readonly limiter: KeyLimiter,
  ) {}

  /** `header` is asked for lower-case names. It rejects only for a fault, such as a missing grant. */
  async admit(
    request: object,
    header: (name: string) => unknown,
    required: RequiredScopes,
  ): Promise<Admission> {
    const secret = extractSecret(header);
    if (secret === undefined) return noKey;
    const verdict = await this.keys.verifyFresh(secret);
    if (!verdict.valid) return refusalOf(verdict);
    const { key } = verdict;
    // Before the scopes, so that another tenant's key learns no more than a made-up one.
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

/** A stranger is not told whether a key was ever real. */
export function refusalOf({ reason }: Invalid): RefusedRequest {
  return reason === "stale" ? stale : badKey;
}

/** `X-API-Key` wins: where both are sent, `Authorization` is for something else, such as the end user. */
function extractSecret(header: (name: string) => unknown): string | undefined {
  const [apiKeyHeader, authorization] = [header("x-api-key"), header("authorization")];
  if (typeof apiKeyHeader === "string" && apiKeyHeader !== "") return apiKeyHeader;
  return typeof authorization === "string" ? /^Bearer +(.+)$/i.exec(authorization)?.[1] : undefined;
}

function insufficientScope(scopes: readonly string[]): RefusedRequest {
  // A scope may be any text, and the header's grammar has no way to escape it.
  const scopeParameter = scopes.every((scope) => scopeToken.test(scope))
    ? `, scope="${scopes.join(" ")}"`
    : "";
  return refused(403, "forbidden", `the API key needs the scope ${scopes.join(" and ")}`, {
    "WWW-Authenticate": `${challenge}, error="insufficient_scope"${scopeParameter}`,
  });
}

/** As in draft-ietf-httpapi-ratelimit-headers, from version 8. */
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
