import type { IncomingMessage, ServerResponse } from "node:http";
import type { Latch } from "../client/latch.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type ApiKeyAuthOptions, middlewareOn, type RequireKey } from "./middleware.js";

export type { ApiKeyAuthOptions };

declare global {
  namespace Express {
    interface Request {
      /** The verified API key. It is set in handlers that run after `requireKey`. */
      apiKey?: VerifiedKey;
    }
  }
}

/**
 * This uses Node's own types. They suit both Express 4 and 5, and let Express infer a route's parameters from
 * its path.
 */
type Middleware = (
  request: IncomingMessage & Express.Request,
  response: ServerResponse,
  next: (error?: unknown) => void,
) => void;

/**
 * Loads the API keys into memory, and resolves to `requireKey`, which creates Express middleware. Later
 * handlers can read the verified key from `request.apiKey`.
 */
export function apiKeyAuth(latch: Latch, options: ApiKeyAuthOptions = {}): Promise<RequireKey<Middleware>> {
  return middlewareOn<Middleware>(latch, options, (admit) => (request, response, next) => {
    admit(request, (name) => request.headers[name])
      .then((admission) => {
        for (const [name, value] of Object.entries(admission.headers)) response.setHeader(name, value);
        if (admission.key) {
          request.apiKey = admission.key;
          next();
          return;
        }
        response.statusCode = admission.status;
        response.setHeader("Content-Type", "application/json");
        response.end(JSON.stringify(admission.body));
      })
      // Pass errors to `next`, because Express 4 ignores a returned promise.
      .catch(next);
  });
}
