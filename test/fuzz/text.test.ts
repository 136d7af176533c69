// Fuzzes the text and files that callers and operators supply.
import { Readable } from "node:stream";
import fc from "fast-check";
import { expect } from "vitest";
import { builtInActors } from "../../src/actors/index.js";
import { parseToken } from "../../src/actors/shared/proof.js";
import { formatCursor, parseAfter } from "../../src/client/feeds/cursor.js";
import { scanEnv } from "../../src/engine/base/env-file.js";
import { LatchlogError } from "../../src/engine/base/errors.js";
import { instant } from "../../src/engine/base/schemas.js";
import { decodeText } from "../../src/engine/base/text.js";
import { parseTime } from "../../src/engine/base/time.js";
import { formatPosition, parsePosition } from "../../src/engine/log/position.js";
import { formatId, parseId } from "../../src/engine/routing/ids.js";
import { defaultLayout } from "../../src/engine/routing/layout.js";
import { Router } from "../../src/engine/routing/router.js";
import { pageOf } from "../../src/projections/shared/page.js";
import { identify } from "../../src/signing/oidc.js";
import { checkPageQuery, pagePositionOf } from "../../src/tools/audit/read/page.js";
import { parseMasterKey } from "../../src/tools/embedded/master-key.js";
import { fileRows } from "../../src/tools/key-import/file.js";
import { keyOf } from "../../src/tools/key-import/key.js";
import { ColumnSorter } from "../../src/tools/key-import/row.js";
import { fuzz, Outcomes } from "./fuzz.js";
import { bytesLike, editJson, jsonEdits, jsonLike, storedLike, textLike } from "./mutate.js";

const log = "0123456789abcdef";
const ids = ["g1:apac:3:ses_0b1c", "g12:weur:19:session_x-y", "g1:enam:7:rft_a", "g0:enam:4:ac_1"];
const orAnyValue = (texts: fc.Arbitrary<string>) =>
  fc.oneof({ arbitrary: texts, weight: 9 }, { arbitrary: fc.anything(), weight: 1 });

const router = new Router(defaultLayout);
const selfRouting = builtInActors.filter(({ idType }) => ["ses", "rft", "acd"].includes(idType));
fuzz(
  "IDs",
  { runs: 1000, reaching: ["ok", "invalid_key"] },
  fc.tuple(textLike(...ids), fc.constantFrom(...selfRouting.keys())),
  ([id, actor]) => {
    const { key, shard, partition } = router.addressOf(selfRouting[actor], "default", id);
    expect(formatId(parseId(key))).toBe(key);
    expect(partition.region).toBe(shard.region);
  },
);

const tokens = ids.map((id) => `${id}.${"s".repeat(43)}`);
fuzz(
  "tokens",
  { runs: 1000, reaching: ["ok", "none"] },
  orAnyValue(textLike(...tokens, tokens[0].replaceAll(":", "."))),
  (token) => {
    const parsed = parseToken(token);
    if (parsed === undefined) return new Outcomes(["none"]);
    expect(parsed).toEqual({
      id: expect.stringMatching(/^[\w:-]+$/),
      proof: expect.stringMatching(/^[0-9a-f]{64}$/),
    });
  },
);

const [header, claims] = [
  { alg: "ES256", kid: "k" },
  { iss: "https://issuer.example", sub: "s", exp: 1 },
];
const jwts = fc
  .tuple(storedLike(JSON.stringify(header)), storedLike(JSON.stringify(claims)))
  .map((parts) => `${parts.map((part) => part.toString("base64url")).join(".")}.c2ln`);
fuzz(
  "an issuer's JWTs, up to where its keys would be fetched",
  { runs: 150, reaching: ["asked", "unread"] },
  jwts,
  async (jwt) => {
    let outcome = "unread";
    const trustsNobody = () => {
      outcome = "asked";
    };
    expect(await identify(jwt, 0, trustsNobody, 1)).toEqual({ problem: expect.any(String) });
    return new Outcomes([outcome]);
  },
);

fuzz(
  "positions",
  { runs: 1000, reaching: ["ok", "invalid_position"] },
  orAnyValue(textLike(`${log}:1.user-client.enam.0:4711`, `${log}:1.vc.enam.0:${"9".repeat(15)}`)),
  (text) => {
    const position = parsePosition(text);
    expect(Number.isSafeInteger(position.counter)).toBe(true);
    expect(parsePosition(formatPosition(position))).toEqual(position);
  },
);

const deployment = { log, ancestors: ["f".repeat(16)] };
const cursors = textLike(
  "42",
  `${log}-9007199254740991`,
  `${log}-9007199254740993`,
  `${log}-17-3`,
  `${"f".repeat(16)}-1`,
);
fuzz(
  "feed cursors",
  { runs: 1000, reaching: ["ok", "invalid_cursor", "log_replaced"] },
  orAnyValue(cursors),
  (text) => {
    const after = parseAfter(text, deployment);
    expect(Number.isSafeInteger(after.seq ?? after)).toBe(true);
    if (typeof after !== "number")
      expect(parseAfter(formatCursor(deployment, after), deployment)).toEqual(after);
  },
);

const pageCursors = storedLike('[1700000000000,"k-1"]').map((bytes) => bytes.toString("base64url"));
fuzz("page cursors", { runs: 150, reaching: ["ok", "invalid_input"] }, orAnyValue(pageCursors), (cursor) =>
  pageOf({ after: cursor }, (start = { at: 0, id: "" }) => {
    expect(start).toEqual({ at: expect.any(Number), id: expect.any(String) });
    return [];
  }),
);

const auditQuery = {
  after: "1700000000000:1.access.enam.0:12:3",
  limit: 5,
  action: "apiKey",
  since: 1,
  until: 2,
};
fuzz(
  "audit queries and their cursors",
  { runs: 150, reaching: ["ok", "invalid_request"] },
  jsonLike(auditQuery),
  (query) => {
    const { after: cursor } = checkPageQuery(query);
    if (cursor !== undefined) expect(pagePositionOf(cursor)).not.toContain(Number.NaN);
  },
);

const times = [
  "2026-03-01T14:30:00.123+01:00",
  "Sun, 1st March 2026 at 2:30 pm",
  "14/03/2026",
  "2h ago",
  "in 3 days",
  "1700000000",
  "today 9:00",
];
fuzz("times", { runs: 1000, reaching: ["ok", "invalid_time"] }, textLike(...times), (text) => {
  expect(instant.safeParse(parseTime(text, "time", 1_700_000_000_000)).success).toBe(true);
});

const inEachEncoding = (text: string) => [
  text,
  `\ufeff${text.replaceAll("\n", "\r\n")}`,
  Buffer.from(`\ufeff${text}`, "utf16le"),
];
const env = `# A comment\nLATCHLOG_SERVERS=nats://127.0.0.1:4222\nexport B = "a \\" b" # why\nC='é'\nD=a#b c\n`;
fuzz(
  "env files",
  { runs: 200, reaching: ["ok", "env_file_invalid", "invalid_encoding"] },
  bytesLike(...inEachEncoding(env)),
  (bytes) => scanEnv(decodeText(bytes, "env"), "env"),
);

fuzz(
  "master key files",
  { runs: 100, reaching: ["ok", "master_key_damaged"] },
  bytesLike(...inEachEncoding(`${"A".repeat(43)}=\n`)),
  (bytes) => {
    expect(parseMasterKey(bytes, "master.key")).toHaveLength(32);
  },
);

const keys = [
  {
    id: "k1",
    key_hash: "a".repeat(64),
    name: "Zoë",
    scopes: ["read", "write"],
    rate_limit: 60,
    revoked_at: null,
  },
  {
    id: "k2",
    key_hash: "b".repeat(64),
    name: "two",
    scopes: "{a,b}",
    rate_limit: "1e3",
    revoked_at: "2026-03-14 09:30",
  },
];
const quoted = (value: unknown) => `"${String(value ?? "").replaceAll('"', '""')}"`;
const serialisers = [
  (rows) => JSON.stringify(rows, undefined, 2),
  (rows) => JSON.stringify({ exported: "today", keys: rows }),
  (rows) =>
    [rows]
      .flat()
      .map((row) => JSON.stringify(row))
      .join("\n"),
  ...[",", ";", "\t"].map((mark) => (rows) => {
    const cells = [rows]
      .flat()
      .map((row) =>
        Object.values(row ?? {}).map((cell) =>
          quoted(typeof cell === "object" && cell ? JSON.stringify(cell) : cell),
        ),
      );
    return `${[Object.keys(keys[0]), ...cells].map((row) => row.join(mark)).join("\n")}\n`;
  }),
];
const importFiles = fc.oneof(
  bytesLike(
    ...serialisers.flatMap((serialise) => inEachEncoding(serialise(keys))),
    `sep=;\nTitle\n${serialisers[4](keys)}`,
  ),
  fc
    .tuple(fc.constantFrom(...serialisers), jsonEdits)
    .map(([serialise, edits]) => Buffer.from(serialise(editJson(keys, edits)))),
);
const importOutcomes = ["key", "bad row", "invalid_input", "invalid_file", "invalid_encoding"];
fuzz(
  "import files",
  { runs: 300, reaching: importOutcomes },
  fc.tuple(importFiles, fc.nat()),
  async ([bytes, cut]) => {
    const at = cut % (bytes.length + 1);
    const [sorter, codes] = [new ColumnSorter([]), new Set<string>()];
    for await (const row of fileRows(Readable.from([bytes.subarray(0, at), bytes.subarray(at)]), sorter)) {
      try {
        if (row.fields)
          expect(
            keyOf(sorter.sort(row.fields), (text, name) => parseTime(text, name, Date.now())).data.hash,
          ).toMatch(/^[0-9a-f]{64}$/);
        codes.add(row.fields ? "key" : "bad row");
      } catch (error) {
        if (!(error instanceof LatchlogError)) throw error;
        codes.add(error.code);
      }
    }
    return new Outcomes([...codes]);
  },
);
