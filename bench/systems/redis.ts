import { spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { createClient } from "@redis/client";
import { freePort, type Workspace } from "../harness/workspace.js";
import { caller, keyIndexes, nextVerifier, type RunningSystem, Unavailable } from "./system.js";

const settings = {
  bind: "127.0.0.1",
  appendonly: "yes",
  appendfsync: "always",
  // No snapshots or rewrites: they fork, and would run on into another system's turn.
  save: "",
  "auto-aof-rewrite-percentage": 0,
};

// A stream entry's ID holds its time.
const rotate = `
  local counter = redis.call('HINCRBY', KEYS[1], 'counter', 1)
  redis.call('HSET', KEYS[1], 'verifier', ARGV[1])
  redis.call('XADD', KEYS[2], '*', 'token', KEYS[1], 'counter', counter, 'verifier', ARGV[1], 'caller', ARGV[2])
  return counter`;

export async function start(workspace: Workspace): Promise<RunningSystem> {
  const version = spawnSync("redis-server", ["--version"], { encoding: "utf8" }).stdout?.match(
    /v=(\S+)/,
  )?.[1];
  if (!version) throw new Unavailable("redis-server", "apt-get install redis-server");
  const port = await freePort();
  const password = randomUUID();
  const flags = Object.entries({ ...settings, port, requirepass: password });
  const args = flags.flatMap(([name, value]) => [`--${name}`, String(value)]);
  await workspace.serve("redis-server", args, /Ready to accept connections/);

  // This client pipelines automatically, and measured faster than ioredis. Its per-command timeout is turned off.
  const redis = await createClient({
    socket: { host: "127.0.0.1", port, reconnectStrategy: false },
    password,
    commandOptions: { timeout: undefined },
  }).connect();
  const script = await redis.scriptLoad(rotate);
  await Promise.all(
    keyIndexes.flatMap((index) => [
      redis.hSet(`token:${index}`, { counter: 0, verifier: nextVerifier() }),
      redis.set(`value:${index}`, nextVerifier()),
    ]),
  );
  return {
    description: `Redis ${version}, Lua and a stream, appendfsync always, pipelined; the read is a GET`,
    change: (keyIndex) =>
      redis.evalSha(script, { keys: [`token:${keyIndex}`, "audit"], arguments: [nextVerifier(), caller] }),
    read: (keyIndex) => redis.get(`value:${keyIndex}`),
    async stored() {
      const counters = await Promise.all(keyIndexes.map((index) => redis.hGet(`token:${index}`, "counter")));
      return {
        counters: counters.reduce((sum, counter) => sum + Number(counter), 0),
        auditRecords: await redis.xLen("audit"),
      };
    },
    stop: () => redis.close(),
  };
}
