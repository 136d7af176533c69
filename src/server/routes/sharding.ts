import { z } from "zod";
import { configSchema } from "../../actors/sharding/config.js";
import { sharding } from "../../actors/sharding/index.js";
import { changeSharding, type ShardingChange } from "../../client/sharding/sharding.js";
import { flag, passThrough, type Route, type RouteSpec, route } from "../http/route.js";
import { type Backend, sendAsAdmin, tenantParam } from "./backend.js";

const outcome = z.object({
  dryRun: z.boolean(),
  generation: z.int().describe("The current generation afterwards"),
  newGeneration: z.boolean(),
  moves: z.array(z.looseObject({})).describe("Each member whose shards change"),
  liveKeys: z.array(z.looseObject({})).optional().describe("In a dry run, the keys of each generation"),
});

export function shardingRoutes(backend: Backend): Route[] {
  function change(
    command: ShardingChange["command"],
    spec: Pick<RouteSpec, "method" | "path" | "summary">,
    body: z.ZodType,
  ): Route {
    return route({
      ...spec,
      access: "admin",
      query: z.object({ tenant: tenantParam, dryRun: flag.default(false) }),
      body: passThrough(body),
      returns: outcome,
      handle: async ({ query, body: data, requestId }) =>
        changeSharding(backend.host().admin, { command, data, ...query, correlationId: requestId }),
    });
  }

  return [
    route({
      method: "GET",
      path: "/admin/sharding/config",
      summary: "Show a tenant's sharding",
      access: "admin",
      query: z.object({ tenant: tenantParam }),
      returns: passThrough(configSchema),
      handle: ({ query }) => sendAsAdmin(backend, { actor: sharding.name, command: "get", ...query }),
    }),
    change(
      "put",
      { method: "PUT", path: "/admin/sharding/config", summary: "Replace a tenant's sharding" },
      configSchema,
    ),
    change(
      "migrate",
      { method: "POST", path: "/admin/sharding/migrate", summary: "Change what the body names" },
      configSchema,
    ),
    change(
      "retire",
      { method: "POST", path: "/admin/sharding/retire", summary: "Retire an earlier generation" },
      sharding.commands.retire.input,
    ),
  ];
}
