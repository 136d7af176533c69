import type { MiddlewareHandler } from "hono";
import type { Latch } from "../client/latch.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type ApiKeyAuthOptions, middlewareOn, type RequireKey } from "./middleware.js";

export type { ApiKeyAuthOptions };

type Middleware = MiddlewareHandler<{ Variables: { apiKey: VerifiedKey } }>;

/**
 * Loads the API keys into memory, and resolves to `requireKey`, which creates Hono middleware. Later handlers
 * can read the verified key from `context.var.apiKey`.
 */
export function apiKeyAuth(latch: Latch, options: ApiKeyAuthOptions = {}): Promise<RequireKey<Middleware>> {
  return middlewareOn<Middleware>(latch, options, (admit) => async (context, next) => {
    const admission = await admit(context, (name) => context.req.header(name));
    if (!admission.key) return context.json(admission.body, admission.status, admission.headers);
    context.set("apiKey", admission.key);
    await next();
    // Set the headers after the handler. A handler that returns its own `Response` would otherwise drop them.
    for (const [name, value] of Object.entries(admission.headers)) context.header(name, value);
    return undefined;
  });
}
