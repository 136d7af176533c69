import type { FastifyReply, FastifyRequest } from "fastify";
import type { Latch } from "../client/latch.js";
import type { VerifiedKey } from "../projections/api-keys/key-table.js";
import { type ApiKeyAuthOptions, middlewareOn, type RequireKey } from "./middleware.js";

export type { ApiKeyAuthOptions };

declare module "fastify" {
  interface FastifyRequest {
    /** Set behind `requireKey`. */
    apiKey?: VerifiedKey;
  }
}

type Hook = (request: FastifyRequest, reply: FastifyReply, done: (error?: Error) => void) => void;

/** Resolves to `requireKey`, which makes `onRequest` hooks. Handlers behind one have `request.apiKey`. */
export function apiKeyAuth(latch: Latch, options: ApiKeyAuthOptions = {}): Promise<RequireKey<Hook>> {
  // Not an async hook: Fastify goes on to the handler after one of those unless the reply has ended by then.
  return middlewareOn<Hook>(latch, options, (admit) => (request, reply, done) => {
    admit(request, (name) => request.headers[name])
      .then((admission) => {
        reply.headers(admission.headers);
        if (admission.key) {
          request.apiKey = admission.key;
          done();
          return;
        }
        // As text, which a route's own response schema cannot cut down.
        reply.code(admission.status).type("application/json").send(JSON.stringify(admission.body));
      })
      .catch(done);
  });
}
