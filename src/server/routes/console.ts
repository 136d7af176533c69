import { z } from "zod";
import { actorKey } from "../../actors/shared/fields.js";
import { parseTime } from "../../engine/base/time.js";
import { signingLimits } from "../../signing/limits.js";
import { assetRoutes } from "../console/assets.js";
import type { ConsoleService } from "../console/console-service.js";
import { flag, type Route, route } from "../http/route.js";
import { type Backend, tenantParam as tenant } from "./backend.js";

const after = z.string().optional();

/** Only the shape is checked here. The actor validates the values. */
const newKey = z.strictObject({
  name: z.string(),
  scopes: z.array(z.string()),
  owner: z.string().optional(),
  expires: z.string().max(signingLimits.nameChars).optional(),
  rateLimitPerMinute: z.number().optional(),
});

/**
 * The console's routes. They change together with its pages, so they are not a stable API and are not in the
 * OpenAPI document.
 */
export function consoleRoutes(backend: Backend): Route[] {
  const service = (): ConsoleService => backend.host().console;
  const api = (method: "GET" | "POST", name: string) =>
    ({ method, path: `/console/api/${name}`, summary: name, access: "admin", returns: z.unknown() }) as const;

  return [
    ...assetRoutes(),
    route({ ...api("GET", "site"), handle: async () => service().deployment() }),
    route({ ...api("GET", "overview"), handle: () => service().overview.view() }),
    route({ ...api("GET", "verification"), handle: async () => service().verification.view }),
    route({ ...api("POST", "verification"), handle: async () => service().verification.start() }),
    route({
      ...api("GET", "history"),
      query: z.object({ actor: z.string(), tenant, key: actorKey.optional(), after }),
      handle: ({ query }) => service().history(query, backend.audit().query),
    }),
    route({
      ...api("GET", "keys"),
      query: z.object({ tenant, search: actorKey.default(""), includeRevoked: flag.default(false), after }),
      handle: ({ query }) => service().keys.search(query),
    }),
    route({
      ...api("POST", "keys"),
      query: z.object({ tenant }),
      body: newKey,
      handle({ query, body: { expires, ...key }, requestId: correlationId }) {
        const expiresAt = expires === undefined ? undefined : parseTime(expires, "expires", Date.now());
        return service().keys.apiKeys.create({ ...key, expiresAt }, { ...query, correlationId });
      },
    }),
    route({
      ...api("POST", "revocations"),
      query: z.object({ tenant }),
      body: z.strictObject({ id: actorKey }),
      handle: ({ query, body, requestId: correlationId }) =>
        service().keys.apiKeys.revoke(body.id, { ...query, correlationId, until: "everywhere" }),
    }),
  ];
}
