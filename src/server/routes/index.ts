import { createRequire } from "node:module";
import { z } from "zod";
import { describeRoutes } from "../http/openapi.js";
import { type Route, route } from "../http/route.js";
import { auditRoutes } from "./audit.js";
import type { Backend } from "./backend.js";
import { consoleRoutes } from "./console.js";
import { feedRoutes } from "./feeds.js";
import { monitoringRoutes } from "./monitoring.js";
import { shardingRoutes } from "./sharding.js";
import { signingRoutes } from "./signing.js";
import { verifyRoutes } from "./verify.js";

const { version }: { version: string } = createRequire(import.meta.url)("../../../package.json");

export function allRoutes(backend: Backend): Route[] {
  const routes: Route[] = [
    ...monitoringRoutes(backend),
    ...verifyRoutes(backend),
    ...feedRoutes(backend),
    ...auditRoutes(backend),
    ...shardingRoutes(backend),
    ...signingRoutes(backend),
    route({
      method: "GET",
      path: "/openapi.json",
      summary: "This document",
      access: "public",
      returns: z.looseObject({ openapi: z.string() }),
      handle: async () => describeRoutes(routes, version),
    }),
  ];
  return [...routes, ...consoleRoutes(backend)];
}
