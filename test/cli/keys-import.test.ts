import { beforeAll, expect, test } from "vitest";
import type { NatsNode } from "../../scripts/nats/nats-node.js";
import { apiKeyIndex } from "../../src/index.js";
import { callCli, jsonLines } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { outcomeOf } from "../support/followers.js";
import { startTestNats } from "../support/nats/servers.js";
import { sha } from "../support/samples/keys.js";

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
});

async function setUp() {
  const deployment = deploymentOn(nats.url);
  await deployment.host();
  const connection = ["--servers", nats.url, "--namespace", deployment.namespace];
  const run = (input: string, ...flags: string[]) =>
    callCli(["keys", "import", "-", ...connection, ...flags], { input });
  const entries = async () => [
    ...(await deployment.entriesOf("access")),
    ...(await deployment.entriesOf("scratch")),
  ];
  return { run, entries, latch: await deployment.client() };
}

const header = "id,tenant_id,key_hash,name,scopes,created_at,last_used_at,revoked_at\n";
const row = (id, revokedAt = "", secret = `dk_${id}`) =>
  `${id},acme,${sha(secret)},${id},read,2024-01-02T03:04:05+00:00,2025-06-07,${revokedAt}\n`;

test("times from the 1970s are imported, though their milliseconds look like seconds", async () => {
  const { run, latch } = await setUp();
  const old = `id,key_hash,expires_at,last_used_at\nold,${sha("old")},1975-01-01,1974-01-01\n`;
  expect(await run(old)).toMatchObject({ code: 0 });
  expect(await latch.apiKeys.get("old")).toMatchObject({ expiresAt: Date.UTC(1975, 0, 1) });
});

test("an import keeps the timestamps, adds nothing when repeated, and never undoes a revocation", async () => {
  const { run, entries, latch } = await setUp();
  const first = header + row("a") + row("b") + row("c", "2025-01-01") + row("d") + row("a");
  expect(await run(first, "--dry-run")).toMatchObject({
    code: 0,
    stdout: "5 rows: 4 created, 0 revoked, 1 unchanged, 0 bad (a dry run: nothing was changed)\n",
  });
  expect(await entries()).toEqual([]);

  expect((await run(first)).stdout).toBe("5 rows: 4 created, 0 revoked, 1 unchanged, 0 bad\n");
  expect(await latch.apiKeys.get("c", { tenant: "acme" })).toMatchObject({
    createdAt: Date.UTC(2024, 0, 2, 3, 4, 5),
    lastUsedAt: Date.UTC(2025, 5, 7),
    revokedAt: Date.UTC(2025, 0, 1),
  });
  await latch.apiKeys.revoke("d", { tenant: "acme" });
  const before = await entries();
  expect((await run(first)).stdout).toContain("5 unchanged");
  expect(await entries()).toEqual(before);

  const later = header + row("a") + row("b", "2025-02-02") + row("c") + row("d") + row("e");
  expect((await run(later)).stdout).toBe("5 rows: 1 created, 1 revoked, 3 unchanged, 0 bad\n");
  const keys = await latch.follow(apiKeyIndex, { tenant: "acme" });
  expect([..."abcde"].map((id) => outcomeOf(keys.verify(`dk_${id}`))).join()).toBe(
    "valid,revoked,revoked,revoked,valid",
  );
});

test("bad rows are reported and not logged, and the valid rows are still imported", async () => {
  const { run, entries } = await setUp();
  const rows = [
    row("a"),
    row("a", "", "other"),
    row("b", "", "dk_a"),
    row("c", "03/04/2025"),
    row("d").replace("acme", ""),
  ];
  const { code, stdout, stderr } = await run(header + rows.join("") + row("e"), "--json");
  expect([code, JSON.parse(stdout)]).toMatchObject([1, { rows: 6, created: 2, bad: 4 }]);
  expect(jsonLines(stderr).map(({ note }) => note)).toEqual([
    "line 3: id: a key with this ID exists, and has another hash",
    'line 4: key_hash: the key "a" has this hash',
    'line 5: revoked_at: "03/04/2025" could have the day or the month first; pass --date-order dmy or mdy',
    "line 6: tenant_id: is blank; fill it in, or pass --tenant",
  ]);
  expect((await entries()).filter(({ actor }) => actor === "apiKey").map(({ key }) => key)).toEqual([
    "a",
    "e",
  ]);
});

test("flags supply what a file omits, and a key with no ID gets the same ID on every import", async () => {
  const { run, latch } = await setUp();
  const file = `hash;tenant;created;colour\n${sha("dk_a")};;03/04/2025 10:00;red\n`;
  const flags = ["--tenant", "acme", "--date-order", "dmy"];
  expect((await run(file, ...flags)).stderr).toBe("Columns that were not imported: colour\n");
  expect((await run(file, ...flags)).stdout).toContain("1 unchanged");
  expect((await latch.apiKeys.list({ tenant: "acme" })).items).toMatchObject([
    { createdAt: Date.UTC(2025, 3, 3, 10) },
  ]);
});

test("a caller without the grant is stopped at the first key", async () => {
  const { run, entries } = await setUp();
  const { code, stderr } = await run(
    header + [..."abcdef"].map((id) => row(id)).join(""),
    "--caller",
    "guest",
  );
  expect([code, stderr]).toEqual([1, expect.stringContaining("guest has no grant")]);
  expect(await entries()).toHaveLength(1);
});
