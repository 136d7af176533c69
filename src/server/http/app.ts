import { hash, randomUUID, timingSafeEqual } from "node:crypto";
import type { HttpBindings } from "@hono/node-server";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import type { z } from "zod";
import { LatchlogError, messageOf, quote } from "../../engine/base/errors.js";
import type { Logger } from "../../engine/host/context.js";
import { serverLimits } from "../limits.js";
import { type failureSchema, statusOf } from "./failure.js";
import { RetryLater, type Route } from "./route.js";

export interface AppOptions {
  /** If this is undefined, all requests to admin routes are refused. */
  readonly adminToken: string | undefined;
  readonly logger: Logger | undefined;
}

type Env = { Bindings: Partial<HttpBindings>; Variables: { requestId: string } };

/**
 * Builds the HTTP application, with the handling that all routes share. A request is authenticated before its
 * body is read, and the body's size is checked before it is parsed.
 */
export function createApp(routes: readonly Route[], { adminToken, logger }: AppOptions): Hono<Env> {
  const app = new Hono<Env>().use(async (context, next) => {
    context.set("requestId", randomUUID());
    context.header("Request-Id", context.var.requestId);
    context.header("Cache-Control", "no-store");
    context.header("X-Content-Type-Options", "nosniff");
    await next();
  });
  for (const route of routes) {
    const method = route.anyMethod ? "ALL" : route.method;
    app.on(method, route.path, authenticate(route, adminToken), (context) => respond(route, context));
  }
  for (const path of new Set(routes.map((route) => route.path))) {
    const allowed = routes.flatMap((route) => (route.path === path ? route.method : [])).join(", ");
    app.all(path, (context) => {
      context.header("Allow", allowed);
      throw new LatchlogError("method_not_allowed", `this route takes ${allowed}`);
    });
  }
  return app
    .notFound((context) => fail(context, new LatchlogError("not_found", "no such route")))
    .onError((error, context) => {
      if (error instanceof LatchlogError) return fail(context, error);
      logger?.error({ requestId: context.var.requestId, cause: messageOf(error) }, "an HTTP request failed");
      return fail(context, new LatchlogError("internal", "the request failed; the host's log has the cause"));
    });
}

function authenticate({ access }: Route, adminToken: string | undefined): MiddlewareHandler<Env> {
  // Compare digests, so that timing reveals neither the token's length nor its first bytes.
  const expected = adminToken ? hash("sha256", adminToken, "buffer") : undefined;
  const accepts = (bearer: string): boolean =>
    access === "admin"
      ? expected !== undefined && timingSafeEqual(expected, hash("sha256", bearer, "buffer"))
      : bearer !== "";
  return (context, next) => {
    if (access === "public" || accepts(bearerOf(context))) return next();
    const wanted = access === "admin" ? "the admin token" : access.bearer;
    throw new LatchlogError("unauthenticated", `send ${wanted} as \`Authorization: Bearer …\``);
  };
}

function bearerOf(context: Context<Env>): string {
  return /^Bearer +(.+)$/i.exec(context.req.header("Authorization") ?? "")?.[1] ?? "";
}

/**
 * Reads a body of at most `maxBytes`. Hono's `bodyLimit` is not used, because on Node it fails for a request
 * without a length, such as any DELETE.
 */
async function readBody({ headers, body }: Request, maxBytes: number): Promise<Uint8Array> {
  const tooLarge = (): Error => new LatchlogError("too_large", `the body is over ${maxBytes} bytes`);
  if (Number(headers.get("Content-Length")) > maxBytes) throw tooLarge();
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  try {
    for await (const chunk of body?.values({ preventCancel: true }) ?? []) {
      bytes += chunk.length;
      if (bytes > maxBytes) break;
      chunks.push(chunk);
    }
  } catch (cause) {
    // Treat this as the client's error. Internal errors are logged, so anyone could fill the log by disconnecting.
    throw new LatchlogError("invalid_request", "the body was cut short", { cause });
  }
  if (bytes > maxBytes) throw tooLarge();
  return Buffer.concat(chunks);
}

async function respond(route: Route, context: Context<Env>): Promise<Response> {
  const { req } = context;
  const result = await route.invoke({
    params: req.param(),
    query: queryOf(req.url),
    body: route.body
      ? await readBody(req.raw, route.bodyBytes ?? serverLimits.httpBodyBytes)
      : new Uint8Array(),
    bearer: bearerOf(context),
    requestId: context.var.requestId,
    request: req.raw,
    setHeader: (name, value) => context.header(name, value),
    disconnect: () => context.env?.outgoing?.destroy(),
  });
  const contentType = typeof route.returns === "string" ? route.returns : undefined;
  if (contentType && (typeof result === "string" || result instanceof ReadableStream)) {
    return context.body(result, 200, { "Content-Type": contentType });
  }
  return context.json(result);
}

function queryOf(url: string): Record<string, string> {
  const query = new Map<string, string>();
  for (const [name, value] of new URL(url).searchParams) {
    if (query.has(name)) throw new LatchlogError("invalid_request", `the query has ${quote(name)} twice`);
    query.set(name, value);
  }
  return Object.fromEntries(query);
}

function fail(context: Context<Env>, error: LatchlogError): Response {
  const { code, message } = error;
  const status = statusOf(code);
  if (status === 401 && !context.res.headers.has("WWW-Authenticate")) {
    context.header("WWW-Authenticate", "Bearer");
  }
  if (error instanceof RetryLater) {
    context.header("Retry-After", String(Math.max(1, Math.ceil(error.retryAfterMs / 1000))));
  }
  const { requestId } = context.var;
  const body: z.infer<typeof failureSchema> = { ok: false, error: { code, message }, requestId };
  return context.json(body, status);
}
