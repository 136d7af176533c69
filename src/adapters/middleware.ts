import { z } from "zod";
import { label, labels } from "../actors/shared/fields.js";
import type { Latch } from "../client/latch.js";
import { defaultTimeoutMs, type LimiterOptions } from "../client/rate-limits/key-limiter.js";
import type { FollowOptions } from "../client/shared/follow-options.js";
import { parseOrThrow } from "../engine/base/schemas.js";
import { apiKeyIndex } from "../projections/api-keys/api-key-index.js";
import {
  type Admission,
  ApiKeyAuthenticator,
  defaultLeaseShare,
  verifyWithin,
} from "./api-key-authenticator.js";

/** The options of the middleware's follower and rate limiter. Here `leaseShare` defaults to 0.05. */
export type ApiKeyAuthOptions = FollowOptions & LimiterOptions;

/**
 * Creates middleware that requires an API key with the given scopes. With no scopes, any valid key passes.
 */
export type RequireKey<Middleware> = (required?: {
  readonly scope?: string;
  readonly scopes?: readonly string[];
}) => Middleware;

type Admit = (request: object, header: (name: string) => unknown) => Promise<Admission>;

/** The schema is strict, because a misspelt or undefined `scope` would otherwise let every key in. */
const requiredScopesSchema = z.strictObject({ scope: label.exactOptional(), scopes: labels.exactOptional() });

/**
 * Builds `requireKey` for one framework. All its routes share one follower and one limiter, which last until
 * the client is closed.
 */
export async function middlewareOn<Middleware>(
  latch: Latch,
  options: ApiKeyAuthOptions,
  adapt: (admit: Admit) => Middleware,
): Promise<RequireKey<Middleware>> {
  const { tenant, allTenants, maxStalenessMs, serveStale, reportUsage, ...limiterOptions } = options;
  const limiter = latch.apiKeys.limiter({
    ...limiterOptions,
    leaseShare: limiterOptions.leaseShare ?? defaultLeaseShare,
  });
  const keys = await latch.follow(apiKeyIndex, {
    tenant,
    allTenants,
    maxStalenessMs,
    serveStale,
    reportUsage,
  });
  const { timeoutMs = defaultTimeoutMs } = options;
  const authenticator = new ApiKeyAuthenticator((secret) => verifyWithin(keys, secret, timeoutMs), limiter);
  return (input = {}) => {
    const { scope, scopes = [] } = parseOrThrow(
      requiredScopesSchema,
      input,
      "requireKey(…)",
      "invalid_option",
    );
    const required = { scopes: scope === undefined ? scopes : [scope, ...scopes] };
    return adapt((request, header) => authenticator.admit(request, header, required));
  };
}
