import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { apiKeyIndex, dpopJti, type Latch, version } from "../src/index.js";
import { startTestServer, type TestServer } from "../src/testing/index.js";
import { cleanUp } from "./support/nats/servers.js";

let server: TestServer;
let latch: Latch;

beforeAll(async () => {
  server = await startTestServer();
  cleanUp(server.stop);
  latch = await server.connect();
});

test("a key is created, verified by another client, and revoked everywhere", async () => {
  const { id, secret } = await latch.apiKeys.create({ name: "ci", scopes: ["jobs:read"] });
  const keys = await (await server.connect()).follow(apiKeyIndex);
  expect(keys.verify(secret)).toMatchObject({ valid: true, key: { id, name: "ci", scopes: ["jobs:read"] } });
  await latch.apiKeys.revoke(id, { until: "everywhere" });
  expect(keys.verify(secret)).toEqual({ valid: false, reason: "revoked" });
});

test.each(["queued", "direct"] as const)("versions on the %s lane have no gap or repeat", async (lane) => {
  const next = () => latch.actor(version).next({}, { lane, tenant: lane });
  const results = await Promise.all(Array.from({ length: 500 }, next));
  expect(results.map((result) => result.version)).toEqual(Array.from({ length: 500 }, (_, i) => i + 1));
});

test("of 100 concurrent uses of one jti, from several clients on both lanes, exactly one succeeds", async () => {
  const clients = await Promise.all(Array.from({ length: 5 }, () => server.connect()));
  const outcomes = await Promise.all(
    Array.from({ length: 100 }, (_, i) =>
      clients[i % 5]
        .actor(dpopJti)
        .record({ clientId: "app", jti: "j-1", ttlSeconds: 60 }, { lane: i % 2 ? "direct" : "queued" })
        .then(
          () => "won",
          (error) => error.code,
        ),
    ),
  );
  expect(outcomes.toSorted()).toEqual([...Array(99).fill("replay"), "won"]);
});

test("no issued secret is anywhere in the data folder", async () => {
  const keys = await latch.follow(apiKeyIndex);
  const made = await Promise.all(
    (["queued", "direct"] as const).map((lane) =>
      latch.apiKeys.create({ name: `on-${lane}`, scopes: [] }, { lane }),
    ),
  );
  for (const { secret } of made) expect(await keys.verifyFresh(secret)).toMatchObject({ valid: true });
  const files = readdirSync(server.dataDir, { recursive: true, withFileTypes: true }).filter((file) =>
    file.isFile(),
  );
  const stored = Buffer.concat(files.map((file) => readFileSync(join(file.parentPath, file.name))));
  // Check that the search finds data that is known to be stored.
  expect(stored.includes("on-direct")).toBe(true);
  for (const { secret } of made) {
    const raw = Buffer.from(secret.slice("lk_".length), "base64url");
    const spellings = [secret.slice(10), raw, raw.toString("hex"), Buffer.from(secret).toString("base64")];
    expect(spellings.filter((spelling) => stored.includes(spelling))).toEqual([]);
  }
});

test("status shows the host, and an owner for every partition", async () => {
  const { hosts, partitions } = await latch.status();
  expect(hosts).toHaveLength(1);
  expect(new Set(partitions.map(({ owner }) => owner))).toEqual(new Set([hosts[0].id]));
});
