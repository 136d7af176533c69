// Unit tests of the index's tables, with generated commits.

import fc from "fast-check";
import { expect, test } from "vitest";
import { IndexFile } from "../../../src/tools/audit/index/database.js";
import { IndexRows } from "../../../src/tools/audit/index/index-rows.js";
import { findPage } from "../../../src/tools/audit/index/search.js";
import { checkPageQuery } from "../../../src/tools/audit/read/page.js";
import { matchesFilter, recordOf } from "../../../src/tools/audit/read/record.js";
import { toolLimits } from "../../../src/tools/limits.js";
import { tempFolder } from "../../support/nats/servers.js";

const log = "0123456789abcdef";
const start = Date.UTC(2026, 2, 1);
const range = (length: number) => Array.from({ length }, (_, index) => index);
const odd = ["100%", "a_b", "ΟΔΟΣ", 'say "x" OR y*', "nul\0inside", "😀 Ünï", "back\\slash", "a".repeat(40)];
const subjects = [...odd, ...range(700).map((at) => `repo:Acme/service-${at}:ref:refs/heads/main`)];

const choices = {
  tenant: ["default", "acme", "a b"],
  caller: ["admin", "ci"],
  issuer: ["https://a.example", "https://b.example"],
  key: range(30).map((at) => `k-${at}`),
  correlationId: range(200).map((at) => `r-${at}`),
  errorCode: ["forbidden", "ok"],
};
const oneOf = <T>(values: T[]) => fc.constantFrom(...values);
const maybe = <T>(values: T[]) => fc.option(oneOf(values), { nil: undefined, freq: 3 });

const entries = fc.sample(
  fc.record({
    tenant: oneOf(choices.tenant),
    caller: oneOf(choices.caller),
    actor: oneOf(["door", "doorbell"]),
    command: oneOf(["open", "shut"]),
    key: maybe(choices.key),
    correlationId: maybe(choices.correlationId),
    error: maybe(choices.errorCode.map((code) => ({ code, message: "" }))),
    audit: fc.record({
      issuer: maybe(choices.issuer),
      subject: fc.oneof(maybe(odd), oneOf(subjects), oneOf(subjects)),
      metadata: maybe([{ kept: null, nested: { list: [1, "\0"] } }]),
    }),
    events: fc.array(fc.record({ key: maybe(choices.key) }), { maxLength: 1 }),
  }),
  { seed: 7, numRuns: 3000, unbiased: true },
);

function commitOf(partition: string, counter: number, time: number, held: object[]) {
  const head = { log, partition, counter, time, seq: counter, epoch: 1, hash: `h${counter}` };
  return { ...head, entries: held.map((entry, at) => ({ id: `${partition}-${counter}-${at}`, ...entry })) };
}

/** Six commits share each millisecond, two of each partition. */
const commits = range(300).map((at) =>
  commitOf(
    `1.doors.enam.${Math.floor(at / 2) % 3}`,
    2 * Math.floor(at / 6) + (at % 2) + 1,
    start + Math.floor(at / 6),
    entries.slice(at * 10, at * 10 + 10),
  ),
);

function indexOf(all, partitions = [0, 1, 2]) {
  const file = new IndexFile(tempFolder(), log);
  const rows = new IndexRows(file);
  for (const index of partitions) {
    rows.add(
      all.filter(({ partition }) => partition.endsWith(`.${index}`)),
      0,
    );
  }
  return { file, rows, page: (query = {}) => findPage(file, checkPageQuery(query)) };
}

function expected(all, filter = {}) {
  return all
    .flatMap(({ time, partition, counter, entries: held }) =>
      held.map((entry) => ({ time, position: `${log}:${partition}:${counter}`, ...entry })),
    )
    .filter((entry) => matchesFilter(entry, filter))
    .map(recordOf)
    .reverse();
}

const part = fc
  .tuple(fc.oneof(oneOf(odd), oneOf(subjects)), fc.nat(30), fc.integer({ min: 1, max: 40 }), fc.boolean())
  .map(([subject, from, length, upperCase]) => {
    const chars = [...subject];
    const piece = chars.slice(from % chars.length, (from % chars.length) + length).join("");
    return upperCase ? piece.toUpperCase() : piece;
  });

const filters = fc
  .subarray(
    Object.entries({
      ...Object.fromEntries(
        Object.entries(choices).map(([field, values]) => [field, oneOf([...values, "no"])]),
      ),
      action: oneOf(["door", "door.open", "doorbell.shut", "doo", "door.ope"]),
      subject: fc.oneof(oneOf(odd), oneOf(subjects)),
      id: oneOf(["1.doors.enam.1-3-4", "none"]),
      outcome: oneOf(["ok", "refused"]),
      since: fc.integer({ min: start, max: start + 25 }),
      until: fc.integer({ min: start + 25, max: start + 60 }),
    }),
    { maxLength: 3 },
  )
  .chain((fields) =>
    fc.record({
      ...Object.fromEntries(fields),
      subjectContains: fc.option(part, { nil: undefined, freq: 2 }),
    }),
  )
  .filter((filter) => !(filter.outcome === "ok" && filter.errorCode));

test("any filter returns the same entries as a scan of the whole log, at any offset", () => {
  const { page } = indexOf(commits);
  let found = 0;
  fc.assert(
    fc.property(filters, fc.integer({ min: 1, max: 60 }), oneOf([0, 0, 7]), (filter, limit, offset) => {
      const all = expected(commits, filter);
      const { items, next } = page({ ...filter, limit, offset });
      expect(items).toEqual(all.slice(offset, offset + limit));
      expect(next !== undefined).toBe(all.length > offset + limit);
      found += Math.sign(items.length);
    }),
    { seed: 11, numRuns: 400 },
  );
  expect(found).toBeGreaterThan(150);
});

test("subjectContains treats % and _ as plain text, and ignores letter case", () => {
  const { page } = indexOf(commits);
  const found = (subjectContains: string) => [
    ...new Set(page({ subjectContains }).items.map((each) => each.subject)),
  ];
  expect(["%", "_", "a%b", "δος", "e-699:", '" OR'].map(found)).toEqual([
    ["100%"],
    ["a_b"],
    [],
    ["ΟΔΟΣ"],
    [subjects.at(-1)],
    [odd[3]],
  ]);
});

test.each([{}, { caller: "ci" }, { subjectContains: "service-1" }])(
  "cursors list each match of %j exactly once, even when pages alternate between two indexes",
  (filter) => {
    const indexes = [indexOf(commits), indexOf(commits, [2, 0, 1])];
    const items = [];
    for (let turn = 0, cursor: string | undefined; turn === 0 || cursor; turn++) {
      const page = indexes[turn % 2].page({ ...filter, after: cursor, limit: 37 });
      items.push(...page.items);
      cursor = page.next;
    }
    expect(items).toEqual(expected(commits, filter));
  },
);

test("a page over the byte limit is refused, with a limit that would fit, and never truncated", () => {
  const padded = { ...entries[0], audit: { metadata: { pad: "x".repeat(toolLimits.auditPageBytes / 2.5) } } };
  const { page } = indexOf([commitOf("1.doors.enam.0", 1, start, Array(3).fill(padded))]);
  expect(() => page()).toThrow(
    expect.objectContaining({ code: "too_large", message: expect.stringMatching(/limit of 2$/) }),
  );
  expect([0, 2].map((offset) => page({ limit: 2, offset }).items.length)).toEqual([2, 1]);
});

test("rows and their checkpoint are written together or not at all", () => {
  const [first, second] = commits;
  const { rows, page } = indexOf([first]);
  const unwritable = commitOf(first.partition, 3, start, [{ ...entries[0], tenant: undefined }]);
  expect(() => rows.add([second, unwritable], 0)).toThrow("NOT NULL");
  expect(rows.checkpoint(first.partition).counter).toBe(1);
  expect(page().items).toEqual(expected([first]));
  rows.add([second], 0);
  expect(rows.checkpoint(first.partition).counter).toBe(2);
  expect(page().items).toEqual(expected([first, second]));
});

test("a trim leaves the same rows as a rebuild, and deletes subjects that only trimmed entries had", () => {
  const partition = "1.doors.enam.1";
  const gone = range(2500).map((at) => ({ ...entries[0], audit: { subject: `erased-${at}` } }));
  const all = [commitOf(partition, 0, start - 1, gone), ...commits];
  const file = new IndexFile(tempFolder(), log);
  const rows = new IndexRows(file);
  for (const commit of all) rows.add([commit], -1);
  const base = commits.find((each) => each.partition === partition && each.counter === 41);
  expect([rows.trim(partition, base), rows.trim(partition, base)]).toEqual([false, true]);

  const left = all.filter((each) => each.partition !== partition || each.counter > 41);
  for (const filter of [
    { until: base.time },
    { caller: "ci", until: base.time },
    { subjectContains: "service-2" },
  ]) {
    const { items } = findPage(file, checkPageQuery({ ...filter, limit: 500 }));
    expect(items).toEqual(expected(left, filter).slice(0, 500));
  }
  expect(file.first("SELECT count(*) FROM subjects WHERE folded LIKE 'erased%'")).toBe("0");
});
