// Compiled by test/engine/model/inference.test.ts, and never run.
import express from "express";
import { rateLimit } from "express-rate-limit";
import session from "express-session";
import Fastify from "fastify";
import { Hono } from "hono";
import { expectTypeOf } from "vitest";
import { apiKeyAuth as expressAuth } from "../../src/adapters/express.js";
import { rateLimitStore } from "../../src/adapters/express-rate-limit.js";
import { sessionStore } from "../../src/adapters/express-session.js";
import { apiKeyAuth as fastifyAuth } from "../../src/adapters/fastify.js";
import { apiKeyAuth as honoAuth } from "../../src/adapters/hono.js";
import type { Latch, VerifiedKey } from "../../src/index.js";

declare const latch: Latch;

const forExpress = await expressAuth(latch, { tenant: "acme", leaseShare: 0 });
express()
  .use(session({ secret: "s", store: sessionStore(latch) }))
  .use(rateLimit({ store: rateLimitStore(latch, { prefix: "a:", secret: "s" }) }))
  .use(forExpress())
  .get("/:id", forExpress({ scope: "a" }), (request) => {
    expectTypeOf(request.apiKey).toEqualTypeOf<VerifiedKey | undefined>();
    expectTypeOf(request.params.id).toEqualTypeOf<string>();
  });
// @ts-expect-error The required scopes are given as an object.
forExpress("a");

const forFastify = await fastifyAuth(latch);
Fastify()
  .addHook("onRequest", forFastify())
  .get<{ Params: { id: string } }>("/:id", { onRequest: forFastify({ scopes: ["a"] }) }, (request) => {
    expectTypeOf(request.apiKey).toEqualTypeOf<VerifiedKey | undefined>();
    expectTypeOf(request.params.id).toEqualTypeOf<string>();
  });

const forHono = await honoAuth(latch);
new Hono().get("/:id", forHono({ scope: "a" }), (context) => {
  expectTypeOf(context.get("apiKey")).toEqualTypeOf<VerifiedKey>();
  expectTypeOf(context.req.param("id")).toEqualTypeOf<string>();
  return context.text("");
});
