import { hash, randomUUID, timingSafeEqual } from "node:crypto";
import { type Context, Hono, type MiddlewareHandler } from "hono";
import { bodyLimit } from "hono/body-limit";
import type { ContentfulStatusCode } from "hono/utils/http-status";
import { changeSharding, type ShardingChange } from "../client/sharding.js";
import type { Logger } from "../host/surroundings.js";
import { LatchlogError, messageOf } from "../model/errors.js";
import { limits } from "../model/limits.js";
import { decodeText, parseJson } from "../model/text.js";
import { defaultTenant } from "../wire/protocol.js";
import type { RunningHost } from "./host.js";

export interface RouteOptions {
  /** Nothing while it is starting. */
  host(): RunningHost | undefined;
  /** With none, every route under `/admin` is refused. */
  readonly adminToken: string | undefined;
  readonly logger: Logger | undefined;
}

type Env = { Variables: { requestId: string } };

const statuses = new Map<string, ContentfulStatusCode>([
  ["unauthenticated", 401],
  ["forbidden", 403],
  ["not_found", 404],
  ["live_keys", 409],
  ["too_large", 413],
  ["internal", 500],
  ["overloaded", 503],
  ["unavailable", 503],
  ["prepare_timeout", 503],
  ["timeout", 504],
]);

export function routes({ host, adminToken, logger }: RouteOptions): Hono<Env> {
  function running(): RunningHost {
    const started = host();
    if (started === undefined) throw new LatchlogError("unavailable", "starting");
    return started;
  }

  const change =
    (command: ShardingChange["command"]) =>
    async (context: Context<Env>): Promise<Response> => {
      const data = parseJson(
        decodeText(new Uint8Array(await context.req.arrayBuffer()), "the body"),
        "the body",
      );
      const asked = {
        command,
        data,
        ...queryOf(context, ["tenant", "dryRun"]),
        correlationId: context.var.requestId,
      };
      return context.json(await changeSharding(running().admin, asked));
    };

  return new Hono<Env>()
    .use(async (context, next) => {
      context.set("requestId", randomUUID());
      context.header("Request-Id", context.var.requestId);
      context.header("Cache-Control", "no-store");
      await next();
    })
    .get("/health", (context) => {
      const trouble = running().trouble();
      if (trouble !== undefined) throw new LatchlogError("unavailable", trouble);
      return context.json({ ok: true });
    })
    .get("/metrics", async (context) =>
      context.text(await running().metrics(), 200, {
        "Content-Type": "text/plain; version=0.0.4; charset=utf-8",
      }),
    )
    .use(
      "/admin/*",
      requireToken(adminToken),
      bodyLimit({ maxSize: limits.httpBodyBytes, onError: bodyTooLarge }),
    )
    .get("/admin/sharding/config", async (context) => {
      const { tenant } = queryOf(context, ["tenant"]);
      const reply = await running().admin.send(
        { actor: "sharding", command: "get", tenant },
        { lane: "direct" },
      );
      if (!reply.ok) throw new LatchlogError(reply.error.code, reply.error.message);
      return context.json(reply.result);
    })
    .put("/admin/sharding/config", change("put"))
    .post("/admin/sharding/migrate", change("migrate"))
    .post("/admin/sharding/retire", change("retire"))
    .notFound((context) => fail(context, new LatchlogError("not_found", "no such route")))
    .onError((error, context) => {
      if (error instanceof LatchlogError) return fail(context, error);
      logger?.error({ requestId: context.var.requestId, cause: messageOf(error) }, "an HTTP request failed");
      return fail(context, new LatchlogError("internal", "the request failed; the host's log has the cause"));
    });
}

function fail(context: Context<Env>, { code, message }: LatchlogError): Response {
  if (code === "unauthenticated") context.header("WWW-Authenticate", "Bearer");
  return context.json(
    { ok: false, error: { code, message }, requestId: context.var.requestId },
    statuses.get(code) ?? 400,
  );
}

/** Digests are compared, so that neither the token's length nor its first bytes show in the time taken. */
function requireToken(token: string | undefined): MiddlewareHandler<Env> {
  const expected = token ? hash("sha256", token, "buffer") : undefined;
  return (context, next) => {
    const given = /^Bearer +(.+)$/i.exec(context.req.header("Authorization") ?? "")?.[1] ?? "";
    if (expected && timingSafeEqual(expected, hash("sha256", given, "buffer"))) return next();
    throw new LatchlogError("unauthenticated", "send the admin token as `Authorization: Bearer …`");
  };
}

function bodyTooLarge(): never {
  throw new LatchlogError("too_large", `the body is over ${limits.httpBodyBytes} bytes`);
}

/** A misspelt `dryRun` or `tenant` must not turn into a real change, or one to another tenant. */
function queryOf(context: Context<Env>, allowed: readonly string[]): { tenant: string; dryRun: boolean } {
  const query = context.req.queries();
  if (Object.entries(query).some(([name, values]) => !allowed.includes(name) || values.length > 1)) {
    throw new LatchlogError("invalid_request", `the query may hold only ${allowed.join(" and ")}, once each`);
  }
  const dryRun = query.dryRun?.[0]?.toLowerCase() ?? "false";
  if (!["", "1", "true", "0", "false"].includes(dryRun))
    throw new LatchlogError("invalid_request", "dryRun: expected true or false");
  return { tenant: query.tenant?.[0] ?? defaultTenant, dryRun: ["", "1", "true"].includes(dryRun) };
}
