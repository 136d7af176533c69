import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { type Route, route } from "../http/route.js";
import type { Backend } from "./backend.js";

/** Accept any query, because health probes and scrapers add parameters of their own. */
const anyQuery = z.record(z.string(), z.string());

export function monitoringRoutes({ host }: Backend): Route[] {
  return [
    route({
      method: "GET",
      path: "/health",
      summary: "Whether commands are being served",
      access: "public",
      query: anyQuery,
      returns: z.object({ ok: z.literal(true) }),
      async handle() {
        const trouble = host().trouble();
        if (trouble !== undefined) throw new LatchlogError("unavailable", trouble);
        return { ok: true };
      },
    }),
    route({
      method: "GET",
      path: "/metrics",
      summary: "This host's metrics, for Prometheus",
      access: "public",
      query: anyQuery,
      returns: "text/plain; version=0.0.4; charset=utf-8",
      handle: async () => host().metrics(),
    }),
  ];
}
