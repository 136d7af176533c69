import type { FastifyReply, FastifyRequest } from "fastify";
import type { Latch } from "../client/latch.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type ApiKeyAuthOptions, middlewareOn, type RequireKey } from "./middleware.js";

export type { ApiKeyAuthOptions };

declare module "fastify" {
  interface FastifyRequest {
    /** The verified API key. It is set in handlers that run after `requireKey`. */
    apiKey?: VerifiedKey;
  }
}

type Hook = (request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void) => void;

/**
 * Loads the API keys into memory, and resolves to `requireKey`, which creates `onRequest` hooks. The route's
 * handler can read the verified key from `request.apiKey`.
 */
export function apiKeyAuth(latch: Latch, options: ApiKeyAuthOptions = {}): Promise<RequireKey<Hook>> {
  // Use a callback hook. After an async hook, Fastify runs the handler unless the reply has already ended.
  return middlewareOn<Hook>(latch, options, (admit) => (request, reply, done) => {
    admit(request, (name) => request.headers[name])
      .then((admission) => {
        reply.headers(admission.headers);
        if (admission.key) {
          request.apiKey = admission.key;
          done();
          return;
        }
        // Send a string, so that the route's response schema cannot strip fields from the body.
        reply.code(admission.status).type("application/json").send(JSON.stringify(admission.body));
      })
      .catch(done);
  });
}
