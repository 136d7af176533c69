import { z } from "zod";
import { actorKey } from "../../actors/shared/fields.js";
import { permissionChangeOpener, revocationOpener } from "../../client/feeds/sources.js";
import { type Route, route } from "../http/route.js";
import type { Backend } from "./backend.js";

const stream = {
  method: "GET",
  returns: "text/event-stream",
  headers: { "Last-Event-ID": "The last `id` that was received. It wins over `after`" },
} as const;

const after = z
  .string()
  .optional()
  .describe("A cursor, or an event's number: 0 is the beginning. Default: now");

const filter = z
  .string()
  .transform((text) => text.split(","))
  .optional()
  .describe("Values, `*`, or prefixes such as `doc:*`, with commas between");

/**
 * Returns the cursor to start after. The header takes precedence, because a client reconnects with its original
 * URL.
 */
function startOf({ headers }: Request, afterParam: string | undefined): string | undefined {
  return headers.get("Last-Event-ID") || afterParam;
}

export function feedRoutes(backend: Backend): Route[] {
  return [
    route({
      ...stream,
      path: "/feeds/revocations/:namespace",
      summary: "Follow a namespace's revocations. `latchlog` has Latchlog's own",
      access: { bearer: "an API key with the scope feeds:revocations" },
      params: z.object({ namespace: actorKey }),
      query: z.object({ after }),
      handle: ({ params: { namespace }, query, bearer, request, disconnect }) =>
        backend.host().eventStreams.start({
          secret: bearer,
          scopes: ["feeds:revocations", `feeds:revocations:${namespace}`],
          signal: request.signal,
          disconnect,
          openerFor: (tailReaders, tenant) =>
            revocationOpener(tailReaders, namespace, { tenant, after: startOf(request, query.after) }),
        }),
    }),
    route({
      ...stream,
      path: "/feeds/permissions",
      summary: "Follow a tenant's permission changes",
      access: { bearer: "an API key with the scope feeds:permissions" },
      query: z.object({ after, type: filter, subject: filter, resource: filter, relation: filter }),
      handle: ({ query, bearer, request, disconnect }) =>
        backend.host().eventStreams.start({
          secret: bearer,
          scopes: ["feeds:permissions"],
          signal: request.signal,
          disconnect,
          openerFor: (tailReaders, tenant) =>
            permissionChangeOpener(tailReaders, { ...query, tenant, after: startOf(request, query.after) }),
        }),
    }),
  ];
}
