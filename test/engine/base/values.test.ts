import { expect, test } from "vitest";
import { z } from "zod";
import { hasCode, LatchlogError, quote } from "../../../src/engine/base/errors.js";
import { assertPlainJson, canonicalJson, nestsTooDeep } from "../../../src/engine/base/json.js";
import { limits } from "../../../src/engine/base/limits.js";
import { instantInput, parseOrThrow, sha256Hex } from "../../../src/engine/base/schemas.js";

const nested = (depth) => JSON.parse("[".repeat(depth) + "]".repeat(depth));
const cycle = {};
cycle.self = cycle;

test("nesting is bounded, and a cycle counts as too deep", () => {
  expect([nested(limits.dataDepth), nested(limits.dataDepth + 1), cycle].map((v) => nestsTooDeep(v))).toEqual(
    [false, true, true],
  );
});

test("canonical JSON sorts fields at every depth, and keeps __proto__", () => {
  const value = JSON.parse('{"b":[{"z":1,"a":null}],"__proto__":"x","a":"é"}');
  expect(canonicalJson(value)).toBe('{"__proto__":"x","a":"é","b":[{"a":null,"z":1}]}');
});

test.each([
  [new Date(0), "a Date"],
  [new Map(), "a Map"],
  [new Uint8Array(1), "a Uint8Array"],
  [1n, "a bigint"],
  [Number.NaN, "NaN"],
  [[undefined], "undefined"],
  [cycle, "a cycle"],
])("a value that does not survive a JSON round trip is refused: $1", (value, name) => {
  expect(() => assertPlainJson({ value }, "it")).toThrow(`it holds ${name}`);
});

test("a digest is normalised to lower case, and a time needs a UTC offset", () => {
  expect(sha256Hex.parse("AB".repeat(32))).toBe("ab".repeat(32));
  expect(instantInput.parse("1970-01-01T01:00:01.000500+01:00")).toBe(1000);
  for (const time of ["2030-01-01T00:00:00", "1969-01-01T00:00:00Z", -1, 1.5]) {
    expect(instantInput.safeParse(time).success, String(time)).toBe(false);
  }
});

test("a validation error names the first few invalid fields, and never their values", () => {
  const schema = z.strictObject({ pins: z.array(z.int()) });
  const parse = (value) => () => parseOrThrow(schema, value, "data", "invalid_input");
  expect(parse({ pins: [], "a\nb": 1 })).toThrow('data: unknown field "a\\nb"');
  expect(parse({ pins: Array(5).fill("hunter2") })).toThrow(
    /^(data\.pins\[\d\]: expected number, received string; ){3}and 2 more$/,
  );
});

test("quote truncates long text, and hasCode matches only errors", () => {
  expect(quote("x".repeat(5000))).toHaveLength(83);
  expect(hasCode(new LatchlogError("stale", ""), "stale")).toBe(true);
  expect(hasCode({ code: "stale" }, "stale")).toBe(false);
});
