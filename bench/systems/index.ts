import type { System } from "./system.js";

export interface SystemEntry {
  name: string;
  /** Packages from the benchmark's own package.json. If one is missing, the system is skipped. */
  packages: string[];
  /** Only the system's own load process imports it. */
  load(): Promise<System>;
}

export const systems: SystemEntry[] = [
  {
    name: "latchlog-queued",
    packages: [],
    load: async () => (await import("./latchlog.js")).on("queued", "refresh"),
  },
  {
    name: "latchlog-direct",
    packages: [],
    load: async () => (await import("./latchlog.js")).on("direct", "refresh"),
  },
  {
    name: "latchlog-plain",
    packages: [],
    load: async () => (await import("./latchlog.js")).on("direct", "plain"),
  },
  { name: "postgresql", packages: ["pg"], load: () => import("./postgresql.js") },
  {
    name: "emmett",
    packages: ["@event-driven-io/emmett-postgresql", "pg"],
    load: () => import("./emmett.js"),
  },
  { name: "durable-objects", packages: ["workerd", "undici"], load: () => import("./durable-objects.js") },
  { name: "redis", packages: ["@redis/client"], load: () => import("./redis.js") },
];
