import { describe, expect, test } from "vitest";
import { sha } from "../../support/samples/keys.js";
import { read } from "./read.js";

const hash = sha("a");
const bytes = Buffer.from(hash, "hex");
const at = Date.UTC(2026, 2, 14, 9, 30);

/** Reads one key from CSV, or from JSON if a value is not text. Returns its settings, or its problem. */
async function keyWith(fields: Record<string, unknown>, options = {}) {
  const row = { key_hash: hash, ...fields };
  const csv = [Object.keys(row), Object.values(row).map((cell) => `"${String(cell).replaceAll('"', '""')}"`)];
  const isText = Object.values(row).every((cell) => typeof cell === "string");
  const [key] = await read(isText ? csv.join("\n") : JSON.stringify(row), { ...options, pieceBytes: 4096 });
  return key.data ? { id: key.id, ...key.data } : key;
}
const plain = { hash, name: "", scopes: [] };

test.each([
  `\\x${hash}`,
  `\\\\x${hash}`,
  `0x${hash.toUpperCase()}`,
  `X'${hash}'`,
  `sha256:${hash}`,
  bytes.toString("base64"),
  bytes.toString("base64url"),
  `{SHA256}${bytes.toString("base64")}`,
  { $binary: { base64: bytes.toString("base64"), subType: "00" } },
])("the hash %j is read", async (value) => {
  expect(await keyWith({ key_hash: value })).toEqual(plain);
});

test.each([hash.slice(24), hash + hash, `sha512:${hash}`, `$2b$10$${"a".repeat(53)}`, "b".repeat(43)])(
  "%s is no SHA-256",
  async (value) => {
    expect(await keyWith({ key_hash: value })).toContain("key_hash: expected a SHA-256");
  },
);

test.each(["NULL", "\\N", "(null)"])("%s is null in every column", async (word) => {
  const columns = "id name owner prefix scopes tags rate_limit created_at expires_at revoked_at banned";
  expect(await keyWith(Object.fromEntries(columns.split(" ").map((name) => [name, word])))).toEqual(plain);
});

describe("scopes", () => {
  test.each([
    ['{"team:a,admin,b"}', ["team:a,admin,b"]],
    ['["team:a,admin,b"]', ["team:a,admin,b"]],
    ["['team:a,admin,b', \"it's\"]", ["team:a,admin,b", "it's"]],
    ['"team:a,admin,b",c', ["team:a,admin,b", "c"]],
    ['{"a\\",admin,\\"b",c}', ['a",admin,"b', "c"]],
    ['{read,NULL,"NULL","two words"}', ["read", "NULL", "two words"]],
    ['["\\u00e9\\/x"]', ["é/x"]],
    ["[read, write]", ["read", "write"]],
    ["read jobs, write jobs,", ["read jobs", "write jobs"]],
    ["{}", []],
    [["read", null], ["read"]],
    ['{"files":["read","write"],"users":[]}', ["files:read", "files:write"]],
    ['{"read":true,"admin":false}', ["read"]],
    [{ read: true, admin: false }, ["read"]],
    ["---\n- read\n- 'a,admin'\n", ["read", "a,admin"]],
    ["--- []\n", []],
  ])("%j is %j", async (scopes, expected) => {
    expect((await keyWith({ scopes })).scopes).toEqual(expected);
  });

  test.each([
    "billing admin",
    "read;write",
    "read|write",
    "team(a,admin,b)",
    "{{a,admin},{b,c}}",
    '{"a,admin,b}',
    '["a",admin',
    '{"a\\\\",admin,\\\\"b"}',
    "a\\,admin",
    "{'admin': False}",
    '{"admin":"no"}',
    "---\nadmin: false\n",
    'a:1:{i:0;s:9:"a,admin,b";}',
  ])("%j is refused", async (scopes) => {
    expect(await keyWith({ scopes })).toMatch(/^line 2: scopes: /);
  });

  test("a separator settles plain text", async () => {
    expect((await keyWith({ scope: "a,admin  b" }, { separator: " " })).scopes).toEqual(["a,admin", "b"]);
    expect((await keyWith({ scope: "billing admin" }, { separator: "," })).scopes).toEqual(["billing admin"]);
  });

  test("another system's admin permission becomes Latchlog's only on request", async () => {
    expect(await keyWith({ abilities: '["admin"]' })).toContain("admin would imply every other scope");
    const renamed = { abilities: "scopes" };
    expect((await keyWith({ abilities: '["admin"]' }, { renamed })).scopes).toEqual(["admin"]);
    expect((await keyWith({ scopes: "", permissions: "write" })).scopes).toEqual([]);
  });
});

describe("times", () => {
  test.each([
    "2026-03-14 15:00:00+05:30",
    "Sat Mar 14 09:30:00 2026 UTC",
    "2026-03-14 10:30:00 +0100 CET",
    "Sat Mar 14 2026 10:30:00 GMT+0100 (Central European Standard Time)",
    'ISODate("2026-03-14T09:30:00Z")',
    "20260314093000",
    `${at / 1000}.000000`,
    `${at}000`,
    `${at}000000`,
    "1.773480600000e+12",
    String(at / 86_400_000 + 2_440_587.5),
    { $date: "2026-03-14T09:30:00Z" },
    { $date: { $numberLong: String(at) } },
  ])("%j is read", async (value) => {
    expect((await keyWith({ expires_at: value })).expiresAt).toBe(at);
  });

  test.each(["infinity", "Never", 0, "0000-00-00 00:00:00", "0001-01-01T00:00:00Z", "9999-12-31 23:59:59"])(
    "%j is never",
    async (never) => {
      expect(await keyWith({ expires_at: never, revoked_at: never, last_used_at: never })).toEqual(plain);
    },
  );

  test.each(["-infinity", "1970-01-01 00:00:00", { $date: { $numberLong: "0" } }, { $date: 0 }])(
    "%j is long past",
    async (past) => {
      expect(await keyWith({ expires_at: past, deleted_at: past })).toMatchObject({
        expiresAt: 0,
        revokedAt: 0,
      });
    },
  );

  test.each(["46095", "1.77348E+12", "2026-03-14 09:30:00 CET", true, { a: 1 }])(
    "%j is refused",
    async (value) => {
      expect(await keyWith({ expires_at: value })).toContain("expires_at: ");
    },
  );
});

describe("whether a key works", () => {
  const [revoked, disabled] = [{ revokedAt: expect.any(Number) }, { disabled: true }];
  test.each([
    [{ archived_at: "2026-03-14 09:30" }, { revokedAt: at }],
    [{ deleted_at_m: at, revoked_at: null }, { revokedAt: at }],
    [{ isDeleted: true }, revoked],
    [{ status: "Revoked" }, revoked],
    [{ banned: "t" }, disabled],
    [{ locked_at: "2026-03-14" }, disabled],
    [{ is_active: "FALSE" }, disabled],
    [{ enabled: 0, active: 1 }, disabled],
    [{ state: "expired" }, disabled],
    [{ remaining: "0" }, disabled],
    [{ ends_at: "2030-01-01", exp: at / 1000, not_after: "" }, { expiresAt: at }],
    [{ is_active: "t", banned: "f", deleted: "0", status: "active", remaining: "3", nbf: "2020-01-01" }, {}],
    [{ revoked_at: "", revoked_by: "", revocation_reason: "", lock_version: "3", expires: "-1" }, {}],
  ])("%j", async (fields, standing) => {
    expect(await keyWith(fields)).toEqual({ ...plain, ...standing });
  });

  test.each([
    ["is_active", ""],
    ["enabled", "maybe"],
    ["status", "1"],
    ["status", "pending"],
    ["deleted", "-1"],
    ["valid_from", "2999-01-01"],
    ["valid_from", "infinity"],
  ])("%s: %j is refused", async (name, value) => {
    expect(await keyWith({ [name]: value })).toContain(`line 2: ${name}: `);
  });
});

test("--column reaches a nested field that may stop the key", async () => {
  const fields = { flags: { revoked: true }, meta: { status: "paid", deleted: false } };
  expect(await keyWith(fields, { renamed: { "flags.revoked": "disabled" } })).toEqual({
    ...plain,
    disabled: true,
  });
});

test("the best column is read for each setting", async () => {
  const fields = { _id: { $oid: "65f0" }, token_hash: sha("b"), user_id: "u", owner_id: null };
  expect(await keyWith(fields)).toEqual({ ...plain, id: "65f0", owner: "u" });
  expect(await keyWith({ ...fields, id: "k", owner: "o" })).toEqual({ ...plain, id: "k", owner: "o" });
});

test("--column gives a column its meaning, and a mistake in it stops the import", async () => {
  const fields = { name: "x", Label: "y", gone: "yes" };
  const renamed = { label: "name", gone: "disabled" };
  expect(await keyWith(fields, { renamed })).toEqual({ ...plain, name: "y", disabled: true });
  expect(await keyWith(fields, { renamed: { goen: "disabled" } })).toBe('--column: the header has no "goen"');
  expect(await keyWith(fields, { renamed: { name: "label" } })).toContain('"label" is not one of id, ');
});

test.each(
  "is_del isdel del_flag withdrawn_at rotated_at consumed_at quarantined rejected tombstone deprecated accountlocked".split(
    " ",
  ),
)("the column %s stops the import", async (name) => {
  expect(await keyWith({ [name]: "1" })).toContain(`"${name}" may say whether a key works`);
});

test.each([
  [{ meta: { flags: { revoked: true } } }, "meta.flags.revoked"],
  [{ user: { banned_until: "2099-01-01" } }, "user.banned_until"],
  [{ meta: { compromised: true } }, "meta.compromised"],
  [{ meta: '{"revoked":true}' }, "meta.revoked"],
  [{ meta: { nbf: 4_000_000_000 } }, "meta.nbf"],
  [{ meta: { allowed_ips: ["10.0.0.1"] } }, "meta.allowed_ips"],
  [{ owners: [{ is_del: 1 }] }, "owners.is_del"],
])("%j stops the import, unless it is ignored", async (fields, name) => {
  expect(await keyWith(fields)).toContain(`"${name}" may say whether a key works`);
  expect(await keyWith(fields, { ignored: [name] })).toEqual(plain);
});

test("harmless fields do not stop the import", async () => {
  const user = { banned: 0, mfa_enabled: false, address: { state: "CA" }, last_active: "2026-01-01" };
  expect(await keyWith({ user, model: "x", last_rotated_at: "", tokens_consumed: 3 })).toEqual(plain);
});

test("--column reaches into a cell that holds JSON", async () => {
  const renamed = { "meta.gone": "disabled" };
  expect(await keyWith({ meta: '{"gone":true}' }, { renamed })).toEqual({ ...plain, disabled: true });
});
