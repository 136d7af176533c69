import { spawn } from "node:child_process";
import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";
import { createClient } from "@redis/client";
import { beforeAll, expect, test } from "vitest";
import { apiKeyIndex } from "../../src/index.js";
import { startTestServer, type TestServer } from "../../src/testing/index.js";
import { jsonLines, runCli } from "../support/cli.js";
import { outcomeOf } from "../support/followers.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import { sha } from "../support/samples/keys.js";

const password = "hunter2-of-redis";
let server: TestServer;
let redis: ReturnType<typeof createClient>;
let address: string;

beforeAll(async () => {
  server = await startTestServer();
  cleanUp(server.stop);
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address();
  await once(probe.close(), "close");
  const settings = { port, bind: "127.0.0.1", dir: tempFolder(), save: "", requirepass: password };
  const child = spawn(
    "redis-server",
    Object.entries(settings).flatMap(([name, value]) => [`--${name}`, `${value}`]),
  );
  await once(child, "spawn");
  const exited = once(child, "exit");
  cleanUp(() => child.kill("SIGKILL") && exited);
  await new Promise((resolve, reject) => {
    child.stdout.on("data", (text) => text.includes("Ready to accept") && resolve(undefined));
    exited.then(() => reject(new Error("redis-server has ended")));
  });
  address = `127.0.0.1:${port}`;
  redis = await createClient({
    url: `redis://${address}`,
    password,
    commandOptions: { timeout: 0 },
  }).connect();
  cleanUp(() => redis.destroy());
});

const importFrom = (prefix: string, url = `redis://:${password}@${address}`, env = {}) =>
  runCli(["keys", "import", "--redis", url, "--prefix", prefix, "--data-dir", server.dataDir, "--json"], {
    env,
  });

const tenants = Array.from({ length: 50 }, () => randomUUID());

function oldKey(n: number) {
  const secret = `dk_${randomBytes(32).toString("base64url")}`;
  const fields: Record<string, string> = {
    id: randomUUID(),
    tenant_id: tenants[n % tenants.length],
    key_hash: sha(secret),
    prefix: secret.slice(0, 10),
    name: `key ${n}`,
    scopes: ["", "jobs:read", "jobs:read,jobs:write"][n % 3],
    rate_limit: n % 4 ? "" : "60",
    created_at: n % 2 ? "2024-05-06T07:08:09.123456+00:00" : "2024-05-06T07:08:09+00:00",
    expires_at: n % 11 === 0 ? "2025-01-01T00:00:00+00:00" : n % 11 === 1 ? "2999-01-01T00:00:00+00:00" : "",
    last_used_at: n % 5 ? "" : "2024-12-24T18:00:00+00:00",
    ...(n % 13 === 0 && { revoked_at: "2024-12-31T23:59:59.999999+00:00" }),
  };
  return { secret, fields };
}

const nameOf = (prefix, secret) => `${prefix}:apikey:hash:${sha(secret)}`;

async function inBatches<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>) {
  const results: Result[] = [];
  for (let at = 0; at < items.length; at += 2000)
    results.push(...(await Promise.all(items.slice(at, at + 2000).map(work))));
  return results;
}

/** Verifies a secret against Redis, as the old system would. */
async function verifyInRedis(secret: string) {
  const key = await redis.hGetAll(nameOf("app", secret));
  if (key.id === undefined) return "unknown";
  if (key.revoked_at) return "revoked";
  if (key.expires_at && Date.parse(key.expires_at) <= Date.now()) return "expired";
  return [
    key.id,
    key.tenant_id,
    key.name,
    key.prefix,
    key.scopes,
    key.rate_limit,
    Date.parse(key.created_at),
  ].join("|");
}

test("100,000 keys are imported while Redis is live, and verify as before once it is wiped", async () => {
  const old = Array.from({ length: 100_000 }, (_, n) => oldKey(n));
  const put = ({ secret, fields }) => redis.hSet(nameOf("app", secret), fields);
  await inBatches(old.slice(0, -10), put);
  await redis.set(`app:apikey:id:${old[0].fields.id}`, "an index, which is not read");
  expect(JSON.parse((await importFrom("app")).stdout)).toMatchObject({ created: 99_990, bad: 0 });

  await inBatches(old.slice(-10), put);
  await redis.hSet(nameOf("app", old[2].secret), "revoked_at", "2025-03-03T03:03:03+00:00");
  const again = await importFrom("app", `redis://${address}/0`, { REDISCLI_AUTH: password });
  expect([again.code, JSON.parse(again.stdout)]).toMatchObject([
    0,
    { created: 10, revoked: 1, unchanged: 99_989 },
  ]);

  const secrets = [...old.map(({ secret }) => secret), "dk_never-issued"];
  const before = await inBatches(secrets, verifyInRedis);
  await redis.flushAll();
  expect(await redis.dbSize()).toBe(0);

  const latch = await server.connect();
  const keys = await latch.follow(apiKeyIndex, {
    allTenants: true,
    reportUsage: false,
    maxStalenessMs: 60_000,
  });
  const after = secrets.map((secret) => {
    const { key, reason } = keys.verify(secret);
    return (
      reason ??
      [key.id, key.tenant, key.name, key.prefix, key.scopes, key.rateLimitPerMinute, key.createdAt].join("|")
    );
  });
  expect(after.filter((answer, n) => answer !== before[n])).toEqual([]);
  expect(after.filter((answer) => answer.includes("|")).length).toBeGreaterThan(80_000);
  const { apiKeys } = await server.connect({ tenant: tenants[0] });
  expect(await apiKeys.get(old[0].fields.id)).toMatchObject({
    lastUsedAt: Date.UTC(2024, 11, 24, 18),
    revokedAt: Date.UTC(2024, 11, 31, 23, 59, 59, 999),
  });
}, 300_000);

test("bad keys are named, and a prefix is text rather than a pattern", async () => {
  const [good, other, misfiled] = [1, 2, 3].map(oldKey);
  await redis.hSet(nameOf("a*", good.secret), good.fields);
  await redis.hSet(nameOf("ab", other.secret), other.fields);
  await redis.hSet(nameOf("a*", "misfiled"), misfiled.fields);
  await redis.set(nameOf("a*", "text"), "text");
  await redis.hSet(`a*:apikey:hash:${other.secret}`, other.fields);
  const { code, stdout, stderr } = await importFrom("a*");
  expect([code, JSON.parse(stdout)]).toMatchObject([1, { rows: 4, created: 1, bad: 3 }]);
  expect(
    jsonLines(stderr)
      .map(({ problem }) => problem)
      .sort(),
  ).toEqual([
    "is not a Redis hash",
    "its name does not end in a SHA-256 digest",
    "key_hash: differs from the hash in the key's name",
  ]);
  expect(stderr).not.toContain(other.secret);
  const keys = await (await server.connect()).follow(apiKeyIndex, { tenant: good.fields.tenant_id });
  expect(outcomeOf(keys.verify(good.secret))).toBe("valid");
});

test.each([
  ["a wrong password", "app", () => `redis://:wrong-${password}@${address}`, "WRONGPASS"],
  ["no password", "app", () => `redis://${address}`, "NOAUTH"],
  ["another kind of URL", "app", () => `http://:${password}@${address}`, "expected a URL like"],
  ["a wrong prefix", "typo", () => `redis://:${password}@${address}`, "check the prefix"],
])("%s is reported, and no password is shown", async (_, prefix, url, message) => {
  const { code, stdout, stderr } = await importFrom(prefix, url());
  expect([code, stdout, stderr]).toEqual([1, "", expect.stringContaining(message)]);
  expect(stderr).not.toContain(password);
});
