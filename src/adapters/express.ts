import type { IncomingMessage, ServerResponse } from "node:http";
import type { Latch } from "../client/latch.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type ApiKeyAuthOptions, middlewareOn, type RequireKey } from "./middleware.js";

export type { ApiKeyAuthOptions };

declare global {
  namespace Express {
    interface Request {
      /** Set behind `requireKey`. */
      apiKey?: VerifiedKey;
    }
  }
}

/** In Node's own types, which suit Express 4 and 5, and leave a route's parameters to be inferred from its path. */
type Middleware = (
  request: IncomingMessage & Express.Request,
  response: ServerResponse,
  next: (error?: unknown) => void,
) => void;

/** Resolves to `requireKey` once the keys are in memory. Handlers behind it have `request.apiKey`. */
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
      // Express 4 does not look at a promise.
      .catch(next);
  });
}
