import fc from "fast-check";

/** A reference ordering of keys, written from the guide and independent of the store's encoding. */
export function compareKeys(a, b): number {
  const rank = (element) => ["object", "number", "string"].indexOf(typeof element);
  for (let at = 0; at < Math.min(a.length, b.length); at++) {
    const [x, y] = [a[at], b[at]];
    const order =
      rank(x) - rank(y) || (typeof x === "number" ? x - y : Buffer.compare(Buffer.from(x), Buffer.from(y)));
    if (order !== 0) return Math.sign(order);
  }
  return Math.sign(a.length - b.length);
}

/** Text made of likely separators and escapes, and of characters that UTF-16 and UTF-8 sort differently. */
export const awkwardText = fc.string({
  unit: fc.constantFrom(...'a\0 !"0@:\n\u00e9\ue000\ufffe\uffff\u{10000}\u{10ffff}'),
  maxLength: 3,
});

export const awkwardBytes = fc
  .array(fc.constantFrom(0, 1, 0x20, 0xff), { maxLength: 3 })
  .map((bytes) => Buffer.from(bytes));

export const keyElement = fc.oneof(
  awkwardText,
  awkwardBytes,
  fc.integer({ min: -11, max: 11 }),
  fc.double({ min: -Number.MAX_SAFE_INTEGER, max: Number.MAX_SAFE_INTEGER, noNaN: true }).map((n) => n + 0),
);
