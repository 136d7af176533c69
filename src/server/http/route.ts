import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { decodeText, parseJson } from "../../engine/base/text.js";

/** Who may call: anyone, the admin token's holder, or the bearer of a token that the handler judges. */
export type Access = "public" | "admin" | { readonly bearer: string };

/** What a route takes and gives. Requests are checked by it, and the OpenAPI document is made from it. */
export interface RouteSpec<Params = unknown, Query = unknown, Body = unknown> {
  readonly method: "GET" | "PUT" | "POST" | "DELETE";
  /** With `:name` for each of `params`. */
  readonly path: string;
  readonly summary: string;
  readonly access: Access;
  /** Object schemas whose inputs are strings. A name that `query` lacks is refused. */
  readonly params?: z.ZodType<Params>;
  readonly query?: z.ZodType<Query>;
  /** The request headers that the handler reads, each with its meaning. */
  readonly headers?: Readonly<Record<string, string>>;
  /** The headers of a success that a caller may rely on, each with its meaning. */
  readonly responseHeaders?: Readonly<Record<string, string>>;
  /** A schema for JSON, `bytes`, or `relayed(schema)`. */
  readonly body?: z.ZodType<Body>;
  /** Default: `serverLimits.httpBodyBytes`. */
  readonly bodyBytes?: number;
}

export interface RouteCall<Params = unknown, Query = unknown, Body = unknown> {
  readonly params: Params;
  readonly query: Query;
  readonly body: Body;
  /** Empty for a public route that was sent none. */
  readonly bearer: string;
  /** Give it to commands as their correlation ID. */
  readonly requestId: string;
  /** For its headers, and its signal, which aborts when the caller has gone. */
  readonly request: Request;
  /** Sets a header of the answer, or replaces a usual one. It stays if the handler then throws. */
  setHeader(name: string, value: string): void;
  /** Cuts the connection, for an answer that is streamed to a caller who no longer reads. */
  disconnect(): void;
}

type Content = string | ReadableStream<Uint8Array>;

export interface Route extends RouteSpec {
  /** The schema of a JSON answer, or the media type of any other. */
  readonly returns: z.ZodType | string;
  invoke(call: RouteCall<unknown, unknown, Uint8Array>): Promise<unknown>;
}

/** A body that is taken as it is. */
export const bytes: z.ZodType<Uint8Array> = z.instanceof(Uint8Array);

const documentedSchemas = new WeakMap<z.ZodType, z.ZodType>();

/** JSON that an actor checks or makes, and `schema` describes. A bad body is then a refusal in the audit log. */
export function passThrough(schema: z.ZodType): z.ZodType {
  const anything = z.unknown();
  documentedSchemas.set(anything, schema);
  return anything;
}

export function documentedSchemaOf(body: z.ZodType): z.ZodType {
  return documentedSchemas.get(body) ?? body;
}

/** A query parameter that is on when it is named with no value. */
export const flag = z.stringbool({
  truthy: ["", "1", "true"],
  falsy: ["0", "false"],
  error: "expected true or false",
});

/** A 429 or 503 that says when to come back. */
export class RetryLater extends LatchlogError {
  constructor(
    code: string,
    message: string,
    readonly retryAfterMs: number,
  ) {
    super(code, message);
  }
}

/** A handler fails by throwing a `LatchlogError`. A JSON answer is cut to the fields that `returns` names. */
export function route<Params, Query, Body>(
  spec: RouteSpec<Params, Query, Body> & {
    readonly returns: z.ZodType;
    handle(call: RouteCall<Params, Query, Body>): Promise<unknown>;
  },
): Route;
export function route<Params, Query, Body>(
  spec: RouteSpec<Params, Query, Body> & {
    readonly returns: string;
    handle(call: RouteCall<Params, Query, Body>): Promise<Content>;
  },
): Route;
export function route({
  handle,
  ...spec
}: Omit<Route, "invoke"> & { handle(call: RouteCall): Promise<unknown> }): Route {
  const { params = z.object({}), query = z.object({}), body, returns } = spec;
  const strictQuery = query instanceof z.ZodObject ? query.strict() : query;
  return {
    ...spec,
    async invoke(call) {
      const result = await handle({
        ...call,
        params: parseOrThrow(params, call.params, "path", "invalid_request"),
        // Strictly: a misspelt `dryRun` or `tenant` must not turn into a real change, or another tenant's.
        query: parseOrThrow(strictQuery, call.query, "query", "invalid_request"),
        body: body && (body === bytes ? call.body : readJson(body, call.body)),
      });
      return typeof returns === "string" ? result : returns.parse(result);
    },
  };
}

function readJson(schema: z.ZodType, body: Uint8Array): unknown {
  return parseOrThrow(schema, parseJson(decodeText(body, "the body"), "the body"), "body", "invalid_input");
}
