import assert from "node:assert";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { fromWireKey, keyOfRow, rowKeyOf, toWireKey } from "../../../src/actors/records/keys.js";
import { fromWireValue, toWireValue } from "../../../src/actors/records/values.js";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { compareKeys, keyElement } from "../../support/samples/records.js";

const viaJson = (value) => JSON.parse(JSON.stringify(value));
const coded = (code: string, text = "") =>
  expect.objectContaining({ code, message: expect.stringContaining(text) });

describe("keys", () => {
  const key = fc.array(keyElement, { minLength: 1, maxLength: 3 });
  const rowOf = (given) => rowKeyOf("f", viaJson(toWireKey(given, "key")));

  test("round-trip through row keys, which keep their sort order", () => {
    const property = fc.property(fc.array(key, { maxLength: 30, size: "max" }), (keys) => {
      const sorted = keys.map(rowOf).sort();
      expect(sorted.map((row) => fromWireKey(keyOfRow(viaJson(row))))).toEqual(keys.toSorted(compareKeys));
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });

  test("are equal with or without a one-element tuple, and for any representation of zero or bytes", () => {
    expect(rowOf("a")).toBe(rowOf(["a"]));
    expect(rowKeyOf("f", toWireKey(-0, "key"))).toBe(rowOf(0));
    expect(rowOf(Uint8Array.of(9, 1, 2).subarray(1))).toBe(rowOf({ $bytes: "AQI=" }));
    expect(new Set([1, "1", Buffer.from("1"), ["1", ""]].map(rowOf)).size).toBe(4);
  });

  test.each(
    [[], [[]], null, undefined, true, 1n, Number.NaN, 2 ** 53, new Date(0), "\ud800", {}, new Array(1)]
      .concat([{ $bytes: "AQI" }, { $bytes: "AQI=", more: 1 }])
      .map((given) => [given]),
  )("%o is refused", (given) => expect(() => rowOf(given)).toThrow(coded("invalid_key")));

  test("are limited in size and in number of elements", () => {
    rowOf("a".repeat(authLimits.recordKeyBytes - 4));
    expect(() => rowOf("a".repeat(authLimits.recordKeyBytes - 3))).toThrow(coded("too_large"));
    expect(() => rowOf(Array(authLimits.recordKeyElements + 1).fill(0))).toThrow(coded("too_large"));
  });
});

describe("values", () => {
  const back = (value) => fromWireValue(viaJson(toWireValue(value, "value")), "value");
  const nested = (depth: number) => (depth === 0 ? new Date(0) : [nested(depth - 1)]);

  test("round-trip unchanged", () => {
    const tags = ["$bytes", "$buffer", "$date", "$bigint", "$number", "$object", "$encrypted"];
    const value = fc.anything({
      key: fc.constantFrom("a", "$ref", "__proto__", "toJSON", ...tags),
      maxKeys: 2,
      maxDepth: 4,
      values: [
        fc.constantFrom(null, true, "\ud800", "AQI=", -0, 2 ** 53, 1e21, Number.NaN, -Infinity),
        fc.double(),
        fc.bigInt(),
        fc.date({ noInvalidDate: true }),
        fc.uint8Array(),
        fc.uint8Array().map((bytes) => Buffer.from(bytes)),
      ],
    });
    fc.assert(
      fc.property(value, (given) => assert.deepStrictEqual(back(given), given)),
      { seed: 1, numRuns: 2000 },
    );
  });

  test("that are plain JSON are stored unchanged, except that undefined fields are dropped", () => {
    const plain = { a: [1, 0.5, "b", null], $date: "not alone, so no tag", $ref: { $ref: "#" } };
    expect(toWireValue({ ...plain, gone: undefined }, "value")).toStrictEqual(plain);
    expect(back({ $date: "x", gone: undefined })).toStrictEqual({ $date: "x" });
  });

  const loop = { self: {} };
  loop.self = loop;

  test.each([
    [undefined, "undefined"],
    [[undefined], "undefined"],
    [new Array(2), "holes"],
    [Object.assign([1], { name: "a" }), "named fields"],
    [{ [Symbol("a")]: 1 }, "symbol"],
    [{ toJSON: () => 1 }, "a function"],
    [new Map(), "Map"],
    [{ at: new Set() }, "Set"],
    [new Uint16Array(1), "Uint16Array"],
    [new ArrayBuffer(1), "ArrayBuffer"],
    [new URL("https://app.example"), "URL"],
    [new (class Stamp extends Date {})(0), "Stamp"],
    [new Date(Number.NaN), "invalid Date"],
    [loop, "holds itself"],
  ])("that cannot round-trip are refused, with the cause: %#", (value, named) =>
    expect(() => back(value)).toThrow(coded("invalid_value", named)),
  );

  test("may nest up to the depth limit", () => {
    expect(back(nested(authLimits.recordDepth))).toEqual(nested(authLimits.recordDepth));
    expect(() => back(nested(authLimits.recordDepth + 1))).toThrow(coded("invalid_value", "deeper"));
  });

  test.each([
    "9007199254740993",
    "[1e999]",
    "-0.0",
    '{"$date": "2030-02-30T00:00:00.000Z"}',
    '{"$date": "yesterday"}',
    '{"$bytes": "not base64"}',
    '{"$bigint": "0x10"}',
    '{"$bigint": 1}',
    '{"$number": "many"}',
    '{"$object": []}',
    '{"a": {"$encrypted": "x"}}',
  ])("%s from the wire is refused", (json) => {
    expect(() => fromWireValue(JSON.parse(json), "value")).toThrow(coded("invalid_value"));
  });
});
