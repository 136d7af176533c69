import fc from "fast-check";
import { expect, test } from "vitest";
import { jsonString } from "../../../src/engine/base/json.js";
import { withFields } from "../../../src/engine/base/with-fields.js";

test("jsonString gives the same text as JSON.stringify", () => {
  const unit = fc.oneof(fc.constantFrom(0x22, 0x5c, 0x1f, 0x7f, 0xd800, 0xdfff, 0x2028), fc.nat(0xffff));
  const texts = fc.array(unit, { maxLength: 4 }).map((units) => String.fromCharCode(...units));
  fc.assert(
    fc.property(texts, (text) => jsonString(text) === JSON.stringify(text)),
    { seed: 1, numRuns: 2000 },
  );
});

test("withFields gives the same object as a spread, even with a field named __proto__", () => {
  const base = JSON.parse('{"a":1,"__proto__":{"b":2},"c":3}');
  const result = withFields(base, { c: 4, d: undefined });
  expect(Object.entries(result)).toEqual(Object.entries({ ...base, c: 4, d: undefined }));
  expect(Object.getPrototypeOf(result)).toBe(Object.prototype);
});
