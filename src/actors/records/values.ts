import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { authLimits } from "../shared/limits.js";

// A value that JSON cannot represent exactly is encoded as a tagged object with one field, such as {"$date":
// "…"}.

/** Each decoder returns undefined unless the text is exactly what `toWireValue` would write. */
const tagDecoders: Readonly<Record<string, (text: string) => unknown>> = {
  $bytes(text) {
    const bytes = bytesIn(text);
    return bytes && new Uint8Array(bytes);
  },
  $buffer: bytesIn,
  $date: (text) => (new Date(text).toJSON() === text ? new Date(text) : undefined),
  $bigint: (text) => (/^(0|-?[1-9]\d*)$/.test(text) ? BigInt(text) : undefined),
  $number: (text) => (formatNumber(Number(text)) === text ? Number(text) : undefined),
};

/** `$object` wraps a user's object that looks like a tagged value. `$encrypted` holds a secret family's value. */
const tags = new Set([...Object.keys(tagDecoders), "$object", "$encrypted"]);

export function bytesIn(text: unknown): Buffer | undefined {
  if (typeof text !== "string") return undefined;
  const bytes = Buffer.from(text, "base64");
  // Check the round trip, because Node's decoder skips invalid characters.
  return bytes.toString("base64") === text ? bytes : undefined;
}

/** Encodes a value as plain JSON. It throws if `fromWireValue` could not restore the same value. */
export function toWireValue(
  value: unknown,
  field: string,
  depthLeft: number = authLimits.recordDepth,
): unknown {
  if (typeof value === "string" || typeof value === "boolean" || value === null) return value;
  if (typeof value === "number") return survivesJson(value) ? value : { $number: formatNumber(value) };
  if (typeof value === "bigint") return { $bigint: String(value) };
  if (typeof value !== "object")
    throw unstorable(field, value === undefined ? "undefined" : `a ${typeof value}`);
  const inner = (item: unknown): unknown => toWireValue(item, field, depthLeft - 1);
  const prototype: unknown = Object.getPrototypeOf(value);
  if (value instanceof Uint8Array && (prototype === Uint8Array.prototype || Buffer.isBuffer(value))) {
    return { [Buffer.isBuffer(value) ? "$buffer" : "$bytes"]: Buffer.from(value).toString("base64") };
  }
  if (value instanceof Date && prototype === Date.prototype) {
    if (Number.isNaN(value.getTime())) throw unstorable(field, "an invalid Date");
    return { $date: value.toISOString() };
  }
  if (depthLeft === 0) throw tooDeep(field);
  if (Object.getOwnPropertySymbols(value).length > 0) throw unstorable(field, "a field named by a symbol");
  if (Array.isArray(value) && prototype === Array.prototype) {
    if (Object.keys(value).length !== value.length)
      throw unstorable(field, "an array with holes or named fields");
    return Array.from(value, inner);
  }
  if (prototype !== Object.prototype && prototype !== null) {
    throw unstorable(field, `an instance of ${value.constructor?.name || "a class"}`);
  }
  // Drop undefined fields, because reading a missing field gives undefined too.
  const fields = Object.entries(value).filter(([, item]) => item !== undefined);
  const copy = Object.fromEntries(fields.map(([name, item]) => [name, inner(item)]));
  return tagOf(copy) === undefined ? copy : { $object: copy };
}

/** Decodes a value. The result is always a copy, so that a caller cannot change a follower's state. */
export function fromWireValue(
  wire: unknown,
  field: string,
  depthLeft: number = authLimits.recordDepth,
): unknown {
  if (typeof wire === "number" && !survivesJson(wire)) {
    const problem = `${field}: holds -0, or a number past ±(2^53 - 1) that may have been rounded`;
    throw new LatchlogError("invalid_value", `${problem}; send it as {"$bigint": text} or {"$number": text}`);
  }
  if (typeof wire !== "object" || wire === null) return wire;
  const tag = tagOf(wire);
  const content: unknown = tag === undefined ? wire : Object.values(wire)[0];
  if (tag !== undefined && !(tag === "$object" && isRecord(content))) {
    const read = typeof content === "string" ? tagDecoders[tag]?.(content) : undefined;
    if (read !== undefined) return read;
    const remedy = 'to store such an object as it is, wrap it in {"$object": …}';
    throw new LatchlogError("invalid_value", `${field}: holds a malformed ${tag}; ${remedy}`);
  }
  if (depthLeft === 0) throw tooDeep(field);
  const inner = (item: unknown): unknown => fromWireValue(item, field, depthLeft - 1);
  if (Array.isArray(content)) return content.map(inner);
  return Object.fromEntries(Object.entries(Object(content)).map(([name, item]) => [name, inner(item)]));
}

function tagOf(object: object): string | undefined {
  const [name, ...others] = Object.keys(object);
  return name !== undefined && others.length === 0 && tags.has(name) ? name : undefined;
}

/** A number outside the safe range is ambiguous in JSON: it could be a 64-bit integer that the parser rounded. */
function survivesJson(number: number): boolean {
  return Math.abs(number) <= Number.MAX_SAFE_INTEGER && !Object.is(number, -0);
}

function formatNumber(number: number): string {
  return Object.is(number, -0) ? "-0" : String(number);
}

/** The message omits the path within the value, because a secret value's field names may be secret too. */
function unstorable(field: string, what: string): LatchlogError {
  const remedy = "a value may hold JSON, any number, a bigint, a Date and bytes";
  return new LatchlogError("invalid_value", `${field}: holds ${what}, which cannot be stored; ${remedy}`);
}

function tooDeep(field: string): LatchlogError {
  const problem = `holds itself, or nests deeper than ${authLimits.recordDepth} levels`;
  return new LatchlogError("invalid_value", `${field}: ${problem}`);
}
