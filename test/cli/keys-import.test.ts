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

test("a later import stops the keys that have died, even if their rows are invalid", async () => {
  const { run, entries, latch } = await setUp();
  const file = (...cells: string[]) =>
    `id,hash,last_used_at,revoked_at,is_active,expires_at\n${cells.map((rest, n) => `k${n},${sha(`s${n}`)},${rest}\n`).join("")}`;
  await run(file(...Array(6).fill(",,t,")));
  const later = file(
    "0000-00-00 00:00:00,2025-01-01,t,",
    "soon,2025-01-01,,",
    ",,f,",
    ",,t,2025-01-01",
    "soon,,f,",
    "soon,,t,",
  );
  const before = await entries();
  const dry = await run(later, "--dry-run");
  expect(await entries()).toEqual(before);

  const { code, stdout, stderr } = await run(later);
  expect([code, stdout]).toEqual([1, "6 rows: 0 created, 1 revoked, 2 disabled, 0 unchanged, 3 bad\n"]);
  expect([stderr, dry.stderr]).toEqual([expect.stringContaining('"k1" is revoked all the same'), stderr]);
  expect((await run(later)).stdout).toBe("6 rows: 0 created, 0 revoked, 3 unchanged, 3 bad\n");
  expect((await run(file(...Array(6).fill(",,t,")))).stdout).toContain("6 unchanged");
  const keys = await latch.follow(apiKeyIndex);
  expect([..."012345"].map((n) => outcomeOf(keys.verify(`s${n}`))).join()).toBe(
    "revoked,revoked,disabled,disabled,disabled,valid",
  );
});

test("the keys of Unkey, better-auth and Sanctum verify as their users present them", async () => {
  const { run, latch } = await setUp();
  const encoded = (secret: string, encoding) => Buffer.from(sha(secret), "hex").toString(encoding);
  const unkey =
    await run(`id,key_auth_id,hash,start,owner_id,identity_id,expires,deleted_at_m,enabled,remaining_requests
key_a,ks,${encoded("uk_a", "base64")},uk_,NULL,id_ada,2999-01-01 00:00:00.000,NULL,1,5
key_b,ks,${encoded("uk_b", "base64")},uk_,bob,NULL,NULL,1750000000000,1,NULL
key_c,ks,${encoded("uk_c", "base64")},uk_,bob,NULL,NULL,NULL,0,NULL
`);
  const limit = { rateLimitTimeWindow: 3_600_000, rateLimitMax: 600 };
  const betterAuth = await run(
    JSON.stringify([
      {
        id: "b1",
        key: encoded("ba_a", "base64url"),
        start: "ba",
        prefix: null,
        userId: "eve",
        enabled: true,
        rateLimitEnabled: true,
        ...limit,
        permissions: '{"files":["read"]}',
      },
      { id: "b2", key: encoded("ba_b", "base64url"), referenceId: "org", rateLimitEnabled: false, ...limit },
    ]),
  );
  const sanctum = await run(String.raw`id,tokenable_type,tokenable_id,name,token,abilities,expires_at
1,App\Models\User,7,phone,${sha("one")},"[""orders:read""]",NULL
2,App\Models\Team,7,ci,${sha("two")},"[""*""]",NULL
3,App\Models\User,7,old,${sha("three")},[],2020-01-01 00:00:00
`);
  expect([unkey.code, betterAuth.code, sanctum.code]).toEqual([0, 0, 0]);
  expect(unkey.stderr).toContain("1 key with a limited number of uses");
  expect(betterAuth.stderr).toContain("1 key with a rate limit over another period");
  expect(sanctum.stderr).toMatch(/2 keys with no expiry.*\n1 key with a \* in a scope/);

  const { verify } = await latch.follow(apiKeyIndex);
  expect(["uk_a", "ba_a", "ba_b", "1|one", "one", "2|two"].map((secret) => verify(secret).key)).toMatchObject(
    [
      { id: "key_a", owner: "id_ada", prefix: "uk_" },
      { owner: "eve", prefix: "ba", scopes: ["files:read"], rateLimitPerMinute: 10 },
      { owner: "org", rateLimitPerMinute: undefined },
      { owner: "7", scopes: ["orders:read"] },
      { id: "1" },
      { owner: "App\\Models\\Team:7", scopes: ["*"] },
    ],
  );
  expect(
    ["uk_b", "uk_c", "3|three", "2|one", "|one", "1|"].map((secret) => outcomeOf(verify(secret))).join(),
  ).toBe("revoked,disabled,expired,unknown,unknown,unknown");
  expect(outcomeOf(verify("1|one", { scope: "orders:write" }))).toBe("missing_scope");
});

test("--column and --scope-separator read a table with its own conventions", async () => {
  const { run, latch } = await setUp();
  const flags = ["--column", "secret=key_hash", "--column", "gone=revoked_at", "--scope-separator", " "];
  const { code, stderr } = await run(
    JSON.stringify({ id: "k", secret: sha("s"), scope: "a b", gone: null }),
    ...flags,
  );
  expect([code, stderr]).toEqual([0, ""]);
  expect(await latch.apiKeys.get("k")).toMatchObject({ scopes: ["a", "b"] });
});

test("a --column that no key has stops the import before it writes", async () => {
  const { run, entries } = await setUp();
  const file = JSON.stringify([{ hash: sha("a") }, { hash: sha("b"), gone: "2020-01-01" }]);
  const { code, stderr } = await run(file, "--column", "gnoe=revoked_at");
  expect([code, stderr]).toEqual([1, expect.stringContaining('--column: no key has "gnoe"')]);
  expect(await entries()).toEqual([]);
  expect((await run(file, "--column", "gone=revoked_at")).stdout).toContain("2 created");
});

test("a column with no name, and the parts of a rate limit that were not used, are reported", async () => {
  const { run } = await setUp();
  const { stderr } = await run(`,key_hash,,rate_limit,rate_limit_max,rate_limit_window_ms
0,${sha("a")},,,10,
1,${sha("b")},,10,,3600000
`);
  expect(stderr).toMatch(/not imported: column 1\n1 key with no rate limit.*\n1 key with a rate_limit that/);
});
