import type { System } from "./system.js";

/** `change` is one change to one key. `signIn` is a whole sign-in. */
export type Work = "change" | "signIn";

/** Each kind of work that a system can do has a function that imports it. Only its own load process calls that. */
export interface SystemEntry extends Partial<Record<Work, () => Promise<System>>> {
  name: string;
  /** Packages from the benchmark's own package.json. If one is missing, the system is skipped. */
  packages: string[];
}

const latchlog = () => import("./latchlog.js");

export const systems: SystemEntry[] = [
  { name: "latchlog-queued", packages: [], change: async () => (await latchlog()).refreshTokens("queued") },
  {
    name: "latchlog-direct",
    packages: [],
    change: async () => (await latchlog()).refreshTokens("direct"),
    signIn: async () => (await latchlog()).signIns(1),
  },
  { name: "latchlog-plain", packages: [], change: async () => (await latchlog()).plain("direct", 1) },
  { name: "latchlog-plain-queued", packages: [], change: async () => (await latchlog()).plain("queued", 1) },
  {
    name: "latchlog-3-replicas",
    packages: [],
    change: async () => (await latchlog()).plain("direct", 3),
    signIn: async () => (await latchlog()).signIns(3),
  },
  { name: "sketch", packages: [], change: () => import("./sketch.js") },
  {
    name: "postgresql",
    packages: ["pg"],
    change: () => import("./postgresql.js"),
    signIn: () => import("./postgresql-sign-in.js"),
  },
  {
    name: "emmett",
    packages: ["@event-driven-io/emmett-postgresql", "pg"],
    change: () => import("./emmett.js"),
  },
  { name: "durable-objects", packages: ["workerd", "undici"], change: () => import("./durable-objects.js") },
  { name: "redis", packages: ["@redis/client"], change: () => import("./redis.js") },
];
