import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { decodeText, parseJson } from "../../engine/base/text.js";

/**
 * Who may call a route: anyone, the holder of the admin token, or the bearer of a token that the handler
 * validates. `bearer` describes that token, for error messages and the OpenAPI document.
 */
export type Access = "public" | "admin" | { readonly bearer: string };

/** The declaration of a route. It is used both to validate requests and to generate the OpenAPI document. */
export interface RouteSpec<Params = unknown, Query = unknown, Body = unknown> {
  readonly method: "GET" | "PUT" | "POST" | "DELETE";
  /** Answers every other method as it answers `method`, which is the only one in the OpenAPI document. */
  readonly anyMethod?: boolean;
  /** The path, with a `:name` segment for each of `params`. */
  readonly path: string;
  readonly summary: string;
  readonly access: Access;
  /** `params` and `query` are object schemas with string inputs. An unknown query parameter is refused. */
  readonly params?: z.ZodType<Params>;
  readonly query?: z.ZodType<Query>;
  /** The request headers that the handler reads, with their descriptions. */
  readonly headers?: Readonly<Record<string, string>>;
  /** The headers that a successful response is documented to have, with their descriptions. */
  readonly responseHeaders?: Readonly<Record<string, string>>;
  /** A schema for a JSON body, or `bytes`, or `passThrough(schema)`. */
  readonly body?: z.ZodType<Body>;
  /** The maximum size of the body. Default: `serverLimits.httpBodyBytes`. */
  readonly bodyBytes?: number;
}

/** One request, as a route's handler receives it. */
export interface RouteCall<Params = unknown, Query = unknown, Body = unknown> {
  readonly params: Params;
  readonly query: Query;
  readonly body: Body;
  /** The bearer token. It is empty if a request to a public route had none. */
  readonly bearer: string;
  /** Pass this to commands as their correlation ID. */
  readonly requestId: string;
  /** The raw request. Its signal aborts when the client disconnects. */
  readonly request: Request;
  /** Sets a response header, replacing any default. The header is sent even if the handler then throws. */
  setHeader(name: string, value: string): void;
  /** Closes the connection. Use it when a client has stopped reading a streamed response. */
  disconnect(): void;
}

type Content = string | ReadableStream<Uint8Array>;

export interface Route extends RouteSpec {
  /** The schema of a JSON response, or the media type of any other response. */
  readonly returns: z.ZodType | string;
  invoke(call: RouteCall<unknown, unknown, Uint8Array>): Promise<unknown>;
}

/** Marks a body that the handler receives as raw bytes. */
export const bytes: z.ZodType<Uint8Array> = z.instanceof(Uint8Array);

const documentedSchemas = new WeakMap<z.ZodType, z.ZodType>();

/**
 * Marks JSON that the route passes to or from an actor without validating it. `schema` is used only for the
 * OpenAPI document. The actor validates the body, so an invalid one appears in the audit log as a refusal.
 */
export function passThrough(schema: z.ZodType): z.ZodType {
  const anything = z.unknown();
  documentedSchemas.set(anything, schema);
  return anything;
}

/** Returns the schema to show in the OpenAPI document, which differs only for `passThrough`. */
export function documentedSchemaOf(body: z.ZodType): z.ZodType {
  return documentedSchemas.get(body) ?? body;
}

/** A boolean query parameter. Naming it without a value means true. */
export const flag = z.stringbool({
  truthy: ["", "1", "true"],
  falsy: ["0", "false"],
  error: "expected true or false",
});

/** An error with status 429 or 503 whose response has a `Retry-After` header. */
export class RetryLater extends LatchlogError {
  constructor(
    code: string,
    message: string,
    readonly retryAfterMs: number,
  ) {
    super(code, message);
  }
}

/**
 * Defines a route. A handler fails by throwing a `LatchlogError`. Fields that `returns` does not name are
 * removed from a JSON response.
 */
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
        // Refuse unknown parameters. A misspelt `dryRun` or `tenant` must not cause a real change, or one in
        // the wrong tenant.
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
