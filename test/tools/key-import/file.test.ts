import { describe, expect, test } from "vitest";
import { fileRows } from "../../../src/tools/key-import/file.js";
import { ColumnSorter } from "../../../src/tools/key-import/row.js";
import { toolLimits } from "../../../src/tools/limits.js";
import { sha } from "../../support/samples/keys.js";
import { read } from "./read.js";

const [a, b] = [sha("a"), sha("b")];

const clean = `id,key_hash,name,scopes,rate_limit,revoked_at
k1,${a},Zoë 🔑,"read,write",60,
k2,${b},two,,,2026-03-14T09:30:00.123456+00:00
`;
const objects = [
  { id: "k1", keyHash: a, name: "Zoë 🔑", scopes: ["read", "write"], rateLimit: 60, revokedAt: null },
  { id: "k2", key_hash: b, name: "two", scopes: "", revoked_at: Date.UTC(2026, 2, 14, 9, 30, 0, 123) },
];
const expected = [
  { id: "k1", data: { hash: a, name: "Zoë 🔑", scopes: ["read", "write"], rateLimitPerMinute: 60 } },
  { id: "k2", data: { hash: b, name: "two", scopes: [], revokedAt: Date.UTC(2026, 2, 14, 9, 30, 0, 123) } },
];
const separatedBy = (mark) => clean.replaceAll(",", mark).replace(`"read${mark}write"`, "read,write");
const lines = (indent?: number) => objects.map((each) => JSON.stringify(each, null, indent)).join("\n");

test.each(
  Object.entries({
    "clean CSV": clean,
    "a byte-order mark and CRLF": `\ufeff${clean.replaceAll("\n", "\r\n")}`,
    "CR alone, and no last line end": clean.trim().replaceAll("\n", "\r"),
    "UTF-16 with tabs": Buffer.from(`\ufeff${separatedBy("\t")}`, "utf16le"),
    "big-endian UTF-16 with no mark": Buffer.from(clean, "utf16le").swap16(),
    semicolons: separatedBy(";"),
    "sep=": `sep=^\n${separatedBy("^")}`,
    "a title and empty rows": `Our keys,,\n\n${clean.replace("\nk2", "\n,,,,,\n\nk2")}`,
    "another header": clean.replace(/.*/, '"ID", Key Hash ,NAME,Scopes,Rate-Limit,Revoked At'),
    "a header in the middle": clean.replace("\nk2", `\n${clean.split("\n")[0]}\nk2`),
    "PostgreSQL's spellings": clean
      .replace("read,write", "{read,write}")
      .replace("60,", "60,\\N")
      .replace("T09", " 09"),
    "a date in words": clean.replace(/2026.*/, "14 March 2026 9:30:00.123 AM"),
    "a number with an exponent": clean.replace(",60,", ",6.00E+01,"),
    "a hash in capitals": clean.replace(a, a.toUpperCase()),
    "a JSON list": JSON.stringify(objects),
    "a list within an object": JSON.stringify({ count: 2, by: { user: "x" }, keys: objects }, null, 2),
    "a list deep in an object": JSON.stringify({ status: "ok", errors: [{ a: 1 }], data: { keys: objects } }),
    "counts beside a list": JSON.stringify({
      total: 2,
      revoked_count: 1,
      expired: 0,
      deleted: 5,
      counts: { active: 0, disabled: 1 },
      keys: objects,
    }),
    "pagination beside a list": JSON.stringify({
      meta: { start: 0, end: 2, remaining: 0, cursor_expires_at: "2030-01-01", endCursor: "x" },
      user: { banned: "false", deleted_at: null, mfa_enabled: false, status: "active" },
      links: { revoke: "https://example.com/revoke" },
      keys: objects,
    }),
    "a list under IDs that spell words": JSON.stringify({
      "0b1c2d3e-dead-4000-8000-000000000001": { org_7xLeak3Ban9QzT41mPw: objects },
    }),
    "pages of a listing": objects.map((key) => `${JSON.stringify({ data: [key], next: "x" })}\n`).join(""),
    "phpMyAdmin's JSON": JSON.stringify([{ type: "header" }, { type: "table", name: "keys", data: objects }]),
    "GraphQL edges": JSON.stringify({ data: { keys: { edges: objects.map((node) => ({ node })) } } }),
    "JSON:API": JSON.stringify({ data: objects.map(({ id, ...attributes }) => ({ id, attributes })) }),
    "a map from IDs": JSON.stringify(Object.fromEntries(objects.map(({ id, ...key }) => [id, key]))),
    "columns and rows": JSON.stringify({
      columns: ["id", "hash", "name", "scopes", "rate_limit", "revoked_at"],
      rows: [
        ["k1", a, "Zoë 🔑", ["read", "write"], 60, null],
        ["k2", b, "two", null, null, objects[1].revoked_at],
      ],
    }),
    "psql's aligned table": `${separatedBy("|").replace("\n", "\n----+----\n")}(2 rows)\n`,
    "a second header in another order": clean.replace(
      /k2.*/,
      `revoked_at,id,key_hash,name,scopes,rate_limit\n2026-03-14T09:30:00.123Z,k2,${b},two,,`,
    ),
    "JSON Lines": `\ufeff${lines().replace("\n", "\r\n\r\n")}`,
    "objects spread over lines": lines(2),
  }),
)("%s gives the same keys", async (_, content) => {
  expect(await read(content)).toEqual(expected);
});

describe("a bad row is named by line and cause, and the next is read", () => {
  test.each([
    ["k,dk_a-secret-in-the-wrong-place,x,,,", "key_hash: expected a SHA-256 digest, in hex or base64"],
    [`k,${a},x,,,dk_a-secret-in-the-wrong-place`, "revoked_at: is not a date"],
    [`k,${a},x,,,2026-02-30`, expect.stringContaining("has no such day")],
    [`k,${a},x,,1.000,`, "rate_limit: expected a whole number, with no separator of thousands"],
    [`1.23E+17,${a},x,,,`, "id: a spreadsheet has rounded this number; export the column as text"],
    [`k,${a},x,read,write,60,2026-01-01`, "has 7 cells, where the header has 6"],
    [`k,${a},x`, "has 3 cells, where the header has 6"],
  ])("%s", async (row, problem) => {
    const content = `sep=,\r\n${clean.replace("Zoë 🔑", '"two\r\nlines"').replace("\nk2", `\n${row}\nk2`)}`;
    const [, bad, next] = await read(content);
    expect([bad.slice(0, 8), bad.slice(8), next]).toEqual(["line 5: ", problem, expected[1]]);
  });

  test("in JSON", async () => {
    expect(await read(`{"id": [dk_secret\n\n7\n${lines()}`)).toEqual([
      "line 1: is not valid JSON",
      "line 3: is not an object",
      ...expected,
    ]);
    const list = JSON.stringify([objects[0], { id: "k" }, objects[1]], null, 1);
    expect(await read(list)).toEqual([expected[0], "line 13, item 2: key_hash: is missing", expected[1]]);
  });
});

test.each([
  ["nothing", " \n", "the file is empty"],
  ["no header", `k1,${a}\n`, "no header with a key_hash column"],
  ["a workbook", "PK\x03\x04...", "save it as CSV"],
  ["a legacy code page", Buffer.from(`key_hash,name\n${a},Zoë\n`, "latin1"), "line 2: is not valid UTF-8"],
  ["an open quote", `${clean}k3,"open\nk4,x\n`, "line 4: has a quote that is never closed"],
  ["broken JSON", `[\n${JSON.stringify(objects[0])},\n{dk_secret}]`, "line 3: is not valid JSON"],
  ["JSON that is cut short", JSON.stringify(objects).slice(0, -30), "the JSON is cut short"],
  ["lists within lists", "[".repeat(1000), "line 1: nests deeper than 32"],
  ["a column twice", `hash,key_hash\n${a},${b}`, "key_hash is given twice"],
  ["a column that may deny", `key_hash,lockedUntil\n${a},`, '"lockedUntil" may say whether a key works'],
  ["a limit by address", `key_hash,allowed_ips\n${a},`, '"allowed_ips" may say whether a key works'],
  ["a token column that may hold secrets", `id,token\n1,${a}`, "--column theirs=key_hash"],
  ["keys above the header", `k0,${b}\nid,hash\nk1,${a}`, "line 2: the header has keys above it"],
  [
    "a second header with no hash",
    `hash,created\n${a},\ntoken,revoked\n${b},2020-01-01`,
    "line 3: seems to hold a header",
  ],
  [
    "a header joined to a row",
    `hash,name\n${a},xhash,revoked_at\n${b},2020-01-01`,
    "line 2: seems to hold a header",
  ],
  ["a dead word under no name", `key_hash,,name\n${a},revoked,x`, '"column 2" may say whether a key works'],
  ["a deep field", `{"hash":"${a}","x":${"[".repeat(99)}${"]".repeat(99)}}\n`, "nests deeper than 32"],
  ["a quote that joins rows", `hash,name,revoked\n${a},"x,t\n${b},y",f`, "line 2: has a stray quote"],
])("a file with %s says so", async (_, content, message) => {
  const last = (await read(content)).at(-1);
  expect(last).toContain(message);
  expect(last).not.toContain("dk_secret");
});

test.each(["key_hash\n", '{"key_hash":"', '[{"key_hash":"'])(
  "an oversized row after %j is refused",
  async (start) => {
    const endless = start + "a".repeat(2 * toolLimits.importRowChars);
    expect((await read(endless, { pieceBytes: 65_536 })).at(-1)).toContain(
      `longer than ${toolLimits.importRowChars} characters`,
    );
  },
);

test.each([",", " "])("a row that is padded with millions of %j is refused", async (padding) => {
  const content = `id,key_hash\nk1,${a},${padding.repeat(3_000_000)}\n`;
  expect(await read(content, { pieceBytes: 65_536 })).toEqual([
    expect.stringContaining("line 2: is longer than"),
  ]);
});

test.each([
  [{ live: objects, old: objects }, 'keys in 2 places, at ".live", ".old"'],
  [{ sha256: a, keys: objects }, 'keys in 2 places, at ".", ".keys"'],
  [[{ keys: objects }, { banned: true, keys: objects }], 'at ".[0].keys", ".[1].keys"'],
  [{ revoked: objects }, '"revoked" is outside the keys'],
  [{ keys: objects, revokedIds: ["k1"] }, '"revokedIds" is outside the keys'],
  [{ current: objects[0], deleted: objects[1] }, '"deleted" is outside the keys'],
  [{ user: { active: false, keys: objects } }, '"active" is outside the keys'],
  [[{ hash: a, flags: { revoked: true } }], '"flags.revoked" may say whether a key works'],
  [[{ user: "a", is_banned: 1, keys: objects }], '"is_banned" is outside the keys'],
  [{ disabled: 1, keys: objects }, '"disabled" is outside the keys'],
  [{ deleted_at: 1_700_000_000, keys: objects }, '"deleted_at" is outside the keys'],
  [{ keys: objects, meta: { revoked_ids: [1] } }, '"revoked_ids" is outside the keys'],
  [{ user: { banned: true }, keys: objects }, '"banned" is outside the keys'],
  [{ user: { account_status: "closed" }, keys: objects }, '"account_status" is outside the keys'],
  [[{ keys: objects }, { revoked_id: 7 }], '"revoked_id" is outside the keys'],
  [{ revoked_2025: objects }, '"revoked_2025" is outside the keys'],
  [{ revokedKeysV2: objects }, '"revokedKeysV2" is outside the keys'],
  [{ revokedKeysBefore2025: objects }, '"revokedKeysBefore2025" is outside the keys'],
  [{ dead2: objects[0] }, '"dead2" is outside the keys'],
  [{ expires_at: "2020-01-01", keys: objects }, '"expires_at" is outside the keys'],
  [[{ id: 1, scopes: ["admin"], api_key: { hash: a } }], '"scopes" is beside a key'],
  [[{ scopes: ["admin"], key: { hash: a, permissions: ["read"] } }], '"scopes" is beside a key'],
  [[{ abilities: ["write"], key: { hash: a } }], '"abilities" is beside a key'],
  [[{ owner: "org", key: { hash: a, user_id: "ada" } }], '"owner" is beside a key'],
  [{ data: { keys: [] } }, "holds no object with a key_hash field"],
  [[{ id: "k1", secret: a }], "holds no object with a key_hash field"],
])("JSON in which the keys are in doubt gives no key: %#", async (json, message) => {
  for (const text of [JSON.stringify(json), `${JSON.stringify(json)}\n`, JSON.stringify(json, null, 1)]) {
    expect(await read(text)).toEqual([expect.stringContaining(message)]);
  }
});

test("a map's name is not taken for the ID if it is the secret", async () => {
  expect(await read(JSON.stringify({ a: { hash: a }, k2: { hash: b } }))).toMatchObject([
    { id: undefined },
    { id: "k2" },
  ]);
});

test("a column can be ignored by name, and a prefix that is the whole secret is dropped", async () => {
  expect(await read(`key_hash,prefix,Status\n${a},a,fine`, { ignored: ["status"] })).toEqual([
    { data: { hash: a, name: "", scopes: [] } },
  ]);
});

test.each([
  ["key_hash\n", `${a}\n`],
  ["", `{"hash":"${a}"}\n`],
  ["[", `{"hash":"${a}"},`],
])("rows after %j are streamed before the file has ended", async (start, row) => {
  async function* endless() {
    yield Buffer.from(start);
    for (;;) yield Buffer.from(row.repeat(100));
  }
  const rows = fileRows(endless(), new ColumnSorter([]));
  for (let i = 0; i < 3000; i++) await rows.next();
  expect([...(await rows.next()).value.fields][0][1]).toBe(a);
});

test("rows are read by the nearest header above them", async () => {
  const keys = await read(`key_hash,created_at\n${a},2020-01-01\nkey_hash,revoked_at\n${b},2020-01-01\n`);
  expect(keys.map(({ data }) => data.revokedAt)).toEqual([undefined, Date.UTC(2020, 0, 1)]);
});

test("--column reaches a column with no name", async () => {
  const [key] = await read(`key_hash,,name\n${a},paused,x`, { renamed: { column2: "status" } });
  expect(key.data.disabled).toBe(true);
});
