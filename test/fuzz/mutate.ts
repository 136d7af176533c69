// Valid samples with a few small changes each, so that most inputs get past a parser's first check.
import fc from "fast-check";

const offset = fc.nat({ max: 1_000_000 }).map(spread);

/** fast-check favours small numbers, which would put most changes at a sample's start. */
function spread(number: number): number {
  return Math.imul(number, 0x9e3779b1) >>> 8;
}

const pieces = [
  ..."\0\n\r\t \"'\\,;:.-_=#*>{}[]09é\u2028\ufeff",
  ...["\r\n", "\u{1f511}", "null", "-1", "1e999", "__proto__", "\\ud800", "%", "99999999999999999999"],
].map((piece) => Buffer.from(piece));

const byteEdit = fc.record({
  how: fc.constantFrom("flip", "insert", "replace", "drop", "cut", "copy", "repeat"),
  at: offset,
  length: fc.integer({ min: 1, max: 12 }),
  piece: fc.oneof(fc.constantFrom(...pieces), fc.uint8Array({ minLength: 1, maxLength: 3 }).map(Buffer.from)),
});

/** A list of edits. It is sometimes empty, which checks that the unchanged samples are accepted. */
function some<Edit>(edit: fc.Arbitrary<Edit>): fc.Arbitrary<Edit[]> {
  return fc.oneof(
    { weight: 1, arbitrary: fc.constant([]) },
    { weight: 6, arbitrary: fc.array(edit, { minLength: 1, maxLength: 3 }) },
  );
}

export const byteEdits = some(byteEdit);

export function editBytes(sample: Buffer, edits: ValueOf<typeof byteEdits>): Buffer {
  return edits.reduce((bytes, { how, at: anywhere, length, piece }) => {
    const at = anywhere % (bytes.length + 1);
    const [before, rest] = [bytes.subarray(0, at), bytes.subarray(at)];
    const slice = rest.subarray(0, length);
    const after = {
      flip: () => [rest.subarray(0, 1).map((byte) => byte ^ (1 << (length % 8))), rest.subarray(1)],
      insert: () => [piece, rest],
      replace: () => [piece, rest.subarray(piece.length)],
      drop: () => [rest.subarray(length)],
      cut: () => [],
      copy: () => [slice, rest],
      // Long enough to expose regex backtracking or deep recursion.
      repeat: () => [Buffer.alloc(5000 * length, length % 2 ? piece : Buffer.concat([slice, piece])), rest],
    }[how]();
    return Buffer.concat([before, ...after]);
  }, sample);
}

export function bytesLike(...samples: (Buffer | string)[]): fc.Arbitrary<Buffer> {
  return fc
    .tuple(fc.constantFrom(...samples.keys()), byteEdits)
    .map(([index, edits]) => editBytes(Buffer.from(samples[index]), edits));
}

export const textLike = (...samples: string[]) => bytesLike(...samples).map(String);

const nested = (depth: number) => JSON.parse(`${'{"a":['.repeat(depth)}${"]}".repeat(depth)}`);
const names = ["__proto__", "constructor", "toString", "length", "", "$bytes", "$date", "$bigint", "$object"];
const edgeCases = [
  ...[null, true, false, 0, 1, -1, 2, 0.5, 2 ** 31, 2 ** 53, 1e308, 5e-324, 253_402_214_400_000],
  ...[...names, " ", "*", "\0", "\ud800", "a\nb", "9999-12-31T23:59:59Z", "x".repeat(600)],
  ...[[], {}, [[]], [null], nested(15), nested(40), JSON.parse('{"__proto__":{"polluted":1}}')],
];

const jsonEdit = fc.record({
  how: fc.constantFrom("replace", "replace", "nudge", "nudge", "remove", "add", "graft", "repeat"),
  at: offset,
  other: offset,
  name: fc.constantFrom(...names),
  value: fc.oneof(
    { arbitrary: fc.constantFrom(...edgeCases), weight: 4 },
    { arbitrary: fc.jsonValue({ maxDepth: 2 }), weight: 1 },
  ),
  text: byteEdit,
});

export const jsonEdits = some(jsonEdit);

type ValueOf<A> = A extends fc.Arbitrary<infer Value> ? Value : never;

function slotsIn(holder: object): [holder: object, name: string][] {
  return Object.entries(holder).flatMap(([name, value]) => [
    [holder, name],
    ...(typeof value === "object" && value !== null ? slotsIn(value) : []),
  ]);
}

const copyOf = (value: unknown) => JSON.parse(JSON.stringify(value) ?? "null");

/** Uses `defineProperty`, so that `__proto__` becomes an own field, as it does with `JSON.parse`. */
function put(holder: object, name: string, value: unknown): void {
  Object.defineProperty(holder, name, {
    value: copyOf(value),
    enumerable: true,
    writable: true,
    configurable: true,
  });
}

export function editJson(sample: unknown, edits: ValueOf<typeof jsonEdits>) {
  const root = [copyOf(sample)];
  for (const { how, at, other, name: newName, value, text } of edits) {
    const all = slotsIn(root);
    // Rarely edit the root. In a small sample that would be every third edit, and each would fail the first check.
    const slots = all.length > 1 && other % 7 > 0 ? all.slice(1) : all;
    if (slots.length === 0) break;
    const [[holder, name], [donor, donated]] = [slots[at % slots.length], slots[other % slots.length]];
    const old = holder[name];
    if (how === "remove") Array.isArray(holder) ? holder.splice(Number(name), 1) : delete holder[name];
    else if (how === "graft") put(holder, name, donor[donated]);
    else if (how === "repeat" && Array.isArray(holder) && holder !== root) holder.push(copyOf(old));
    else if (how === "add" && !Array.isArray(holder)) put(holder, newName, value);
    else if (how === "nudge" && typeof old === "string")
      put(holder, name, String(editBytes(Buffer.from(old), [text])));
    else if (how === "nudge" && typeof old === "number")
      put(holder, name, [old + 1, old - 1, old * 1000][other % 3]);
    else put(holder, name, value);
  }
  return copyOf(root[0]);
}

export function jsonLike(...samples: unknown[]) {
  return fc
    .tuple(fc.constantFrom(...samples.keys()), jsonEdits)
    .map(([index, edits]) => editJson(samples[index], edits));
}

/** A mutation of JSON text: to its structure two times in three, and otherwise to its bytes. */
export const damage = fc.oneof(
  { weight: 2, arbitrary: fc.record({ json: jsonEdits }) },
  { weight: 1, arbitrary: fc.record({ bytes: byteEdits }) },
);

export function damaged(text: Buffer | string, { json, bytes }: ValueOf<typeof damage>): Buffer {
  return json
    ? Buffer.from(JSON.stringify(editJson(JSON.parse(String(text)), json)))
    : editBytes(Buffer.from(text), bytes);
}

export function storedLike(...samples: string[]): fc.Arbitrary<Buffer> {
  return fc
    .tuple(fc.constantFrom(...samples.keys()), damage)
    .map(([index, how]) => damaged(samples[index], how));
}
