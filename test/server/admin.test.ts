import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { readEnvFile } from "../../src/engine/base/env-file.js";
import { connect, dpopJti, type Latch } from "../../src/index.js";
import { type Server, serve } from "../../src/server/index.js";
import { serverLimits } from "../../src/server/limits.js";
import { callCli } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

let dataDir: string;
let server: Server;
let latch: Latch;
let token: string;

beforeAll(async () => {
  dataDir = tempFolder();
  server = await serve({ dataDir });
  cleanUp(server.stop);
  token = readEnvFile(join(dataDir, "env")).LATCHLOG_ADMIN_TOKEN;
  latch = await connect({ dataDir });
  cleanUp(() => latch.close());
});

async function call(method: string, path: string, body?: unknown, authorization = `Bearer ${token}`) {
  const text = typeof body === "string" || body instanceof Buffer ? body : JSON.stringify(body);
  const response = await fetch(`${server.httpUrl}${path}`, {
    method,
    body: text,
    headers: { authorization },
  });
  return { status: response.status, body: await response.json() };
}

const more = (totalShards: number) => ({ groups: { "client-based": { totalShards } } });
const record = (tenant: string, jti: string) =>
  latch.actor(dpopJti).record({ clientId: "app", jti, ttlSeconds: 60 }, { tenant });
const metrics = async () => (await fetch(`${server.httpUrl}/metrics`)).text();

test.each(["", "Bearer", "Bearer wrong", "Basic abc"])(
  "the admin routes refuse the authorization %j",
  async (authorization) => {
    for (const [method, path] of [
      ["GET", "config"],
      ["PUT", "config"],
      ["POST", "migrate"],
    ]) {
      expect(
        await call(method, `/admin/sharding/${path}`, method === "GET" ? undefined : more(4), authorization),
      ).toMatchObject({
        status: 401,
        body: { error: { code: "unauthenticated" }, requestId: expect.any(String) },
      });
    }
  },
);

test("the OpenAPI document is served, and every route under /admin in it needs the admin token", async () => {
  const { openapi, paths } = (await call("GET", "/openapi.json", undefined, "")).body;
  expect(openapi).toBe("3.1.0");
  const { schema } = paths["/admin/sharding/migrate"].post.requestBody.content["application/json"];
  expect(schema.properties).toHaveProperty("groups");
  for (const path of Object.keys(paths).filter((each) => each.startsWith("/admin"))) {
    for (const method of Object.keys(paths[path])) {
      expect((await call(method.toUpperCase(), path, undefined, "Bearer wrong")).status, path).toBe(401);
    }
  }
});

test("a migration is previewed, applied and shown, and affects only its tenant", async () => {
  await record("a b", "j-1");
  const path = "/admin/sharding/migrate?tenant=a%20b";
  expect((await call("POST", `${path}&dryRun=true`, more(48))).body).toMatchObject({
    dryRun: true,
    generation: 2,
    liveKeys: [{ keys: 1 }],
  });
  expect(await call("POST", path, more(48))).toMatchObject({
    status: 200,
    body: { generation: 2, newGeneration: true },
  });
  expect((await call("GET", "/admin/sharding/config?tenant=a%20b")).body).toMatchObject({
    currentGeneration: 2,
    ...more(48),
  });
  expect((await call("GET", "/admin/sharding/config")).body).toMatchObject({
    currentGeneration: 1,
    ...more(20),
  });
  await expect(record("a b", "j-1")).rejects.toMatchObject({ code: "replay" });
  expect(await call("POST", "/admin/sharding/retire?tenant=a%20b", { generation: 1 })).toMatchObject({
    status: 409,
  });
  expect(await metrics()).toContain('latchlog_generation_fallbacks_total{actor="dpopJti"} 1\n');
});

test("a body saved as UTF-16 with a byte-order mark is read", async () => {
  const body = Buffer.from(`\uFEFF${JSON.stringify(more(30), null, 2).replaceAll("\n", "\r\n")}`, "utf16le");
  expect(await call("PUT", "/admin/sharding/config?tenant=windows", body)).toMatchObject({
    status: 200,
    body: { generation: 2 },
  });
});

test.each([
  ["?tenant=bad", "{", 400, "invalid_json"],
  ["?tenant=bad", { baseRegions: { apac: 1 } }, 400, "invalid_config"],
  ["?tenant=bad&dry_run=1", more(4), 400, "invalid_request"],
  ["?tenant=", more(4), 400, "invalid_request"],
  ["?tenant=bad", " ".repeat(serverLimits.httpBodyBytes + 1), 413, "too_large"],
])("bad request %# changes nothing", async (query, body, status, code) => {
  expect(await call("PUT", `/admin/sharding/config${query}`, body)).toMatchObject({
    status,
    body: { error: { code } },
  });
  expect((await call("GET", "/admin/sharding/config?tenant=bad")).body.currentGeneration).toBe(1);
});

test("the command line shows, sets, migrates and retires", async () => {
  const cli = (...args: string[]) => callCli(["sharding", ...args, "--data-dir", dataDir, "--tenant", "cli"]);
  expect((await cli("migrate", "--shards", "client-based=64", "--dry-run")).stdout).toMatch(
    /would become generation 2.*dpop +20 shards.*64 shards/s,
  );
  const shown = JSON.parse((await cli("show", "--json")).stdout);
  const file = join(tempFolder(), "sharding.json");
  writeFileSync(file, JSON.stringify({ ...shown, baseRegions: { apac: 50, weur: 50 } }));
  expect((await cli("set", file)).stdout).toContain("This is now generation 2.");
  expect((await cli("retire", "1")).stdout).toBe("It is retired.\n");
  expect((await cli("show")).stdout).toMatch(/Generation 2. Shares: apac 50, enam 0, weur 50.*1 +retired/s);
  expect(await cli("migrate", "--share", "apac=10")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("sum to 10"),
  });
});

test("the metrics count commands, commits and refusals, and escape a tenant's name in labels", async () => {
  await record('x"} 1\nforged', "j-1");
  await latch.send({ actor: "sharding", command: "put", tenant: "m", data: { version: 1 } });
  await latch.send({ actor: "nothing", command: "at all" });
  const text = await metrics();
  for (const line of [
    /^latchlog_commands_total\{actor="dpopJti",region="\w+",outcome="ok"\} [1-9]/m,
    /^latchlog_command_duration_seconds_count\{actor="dpopJti",region="\w+"\} [1-9]/m,
    /^latchlog_shard_commands_total\{shard="x\\"\} 1\\nforged:\w+:dpp:\d+"\} 1$/m,
    /^latchlog_invalid_configurations_total [1-9]/m,
    /^latchlog_commit_bytes_count\{group="client-based"\} [1-9]/m,
    /^latchlog_takeovers_total\{group="access"\} 1$/m,
    /^latchlog_turned_away_total\{code="unknown_actor"\} 1$/m,
    /^latchlog_queue_depth\{partition="1.access.enam.0"\} 0$/m,
    /^latchlog_follower_lag_commits\{projection="grantIndex"\} \d+$/m,
    /^latchlog_partitions_unowned 0$/m,
  ]) {
    expect(text).toMatch(line);
  }
});

test("the number of metric labels stays bounded with many tenants", async () => {
  await Promise.all(
    Array.from({ length: serverLimits.metricLabels + 50 }, (_, i) => record(`tenant-${i}`, "j")),
  );
  const series = (await metrics())
    .split("\n")
    .filter((line) => line.startsWith("latchlog_shard_commands_total"));
  expect(series).toHaveLength(serverLimits.metricLabels + 1);
  expect(series.filter((line) => line.includes('shard="other"'))).toHaveLength(1);
});
