// Reads single values, as databases and spreadsheets write them. No error quotes a value, which could be a secret.
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";

/** How databases and their clients write a null. */
const nullPattern = /^(|NULL|null|\\N|[(<[](NULL|null)[)>\]])$/;

/** More ways to write "no value". They count only in columns that cannot hold free text. */
const absentPattern = /^(null|none|nil|n\/a|\\n)$/i;

const extendedJsonTypes = /^\$(oid|date|uuid|binary|number(Int|Long|Double|Decimal))$/;
const shellTypes =
  /^(?:ObjectI[dD]|ISODate|UUID|NumberLong|NumberInt|BinData)\((?:\d+, ?)?["']?([^"'()]*)["']?\)$/;

/** Trims a value, and removes the type that MongoDB wraps around it. A null of any spelling becomes undefined. */
export function plainValue(value: unknown): unknown {
  if (typeof value === "string") {
    const text = value.trim();
    return nullPattern.test(text) ? undefined : (shellTypes.exec(text)?.[1] ?? text);
  }
  if (!isRecord(value)) return value ?? undefined;
  const [type = "", inner] = Object.entries(value)[0] ?? [];
  if (!extendedJsonTypes.test(type)) return value;
  // Unwrap no deeper than `$date.$numberLong` or `$binary.base64`.
  const leaf = isRecord(inner) ? (inner.$numberLong ?? inner.base64) : inner;
  if (typeof leaf !== "string" && typeof leaf !== "number") return value;
  // A number in `$date` is always milliseconds, so 0 is 1970 and not "never".
  const isMs = type === "$date" && /^-?\d{1,15}$/.test(String(leaf));
  return isMs ? new Date(Number(leaf)).toISOString() : leaf;
}

/** Returns undefined if the text is not JSON. */
export function jsonIn(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // Do not pass on the parser's message. It quotes the file, which may hold secrets.
    return undefined;
  }
}

export function isAbsent(value: unknown): boolean {
  return value === undefined || (typeof value === "string" && absentPattern.test(value));
}

export function stringOf(value: unknown, column: string): string | undefined {
  if (value === undefined || typeof value === "string") return value;
  if (Number.isSafeInteger(value)) return String(value);
  throw invalidCell(column, "expected text, or a whole number of up to 15 digits");
}

export function countOf(value: unknown, column: string): number | undefined {
  const text = stringOf(value, column);
  if (text === undefined || isAbsent(text)) return undefined;
  // Reject a value such as 1,000 or 1.000, unless an exponent follows. Its separator could mark thousands or
  // decimals.
  const isPlain = /^\+?\d+([.,]00?|([.,]\d+)?e\+?\d+)?$/i.test(text);
  const count = Number(text.replace(",", "."));
  if (isPlain && Number.isSafeInteger(count)) return count;
  throw invalidCell(column, "expected a whole number, with no separator of thousands");
}

/** The last three of each list are how MySQL's clients write a `BIT(1)`. */
const trueWords = ["true", "t", "yes", "y", "on", "1", "1.0", "b'1'", "0x01", "\x01"];
const falseWords = ["false", "f", "no", "n", "off", "0", "0.0", "b'0'", "0x00", "\\0"];

/** Returns undefined if the value is not a boolean. */
export function booleanIn(value: unknown): boolean | undefined {
  if (typeof value === "object") return undefined;
  const word = String(value).toLowerCase();
  return trueWords.includes(word) || (falseWords.includes(word) ? false : undefined);
}

export function booleanOf(value: unknown, column: string): boolean {
  const flag = booleanIn(value);
  if (flag !== undefined) return flag;
  throw invalidCell(column, `${value === undefined ? "is blank; " : ""}expected true or false`);
}

const algorithmPrefix = /^(?:\$?sha-?256[:$=-]|\{sha-?256\}|base64:type\d+:)/i;
/** PostgreSQL writes bytes as `\x…`, MySQL as `0x…` and SQLite as `X'…'`. */
const hexDigest = /^(?:\\{1,2}x|0x)?([0-9a-f]{64})$|^x'([0-9a-f]{64})'$/i;
/** The last character holds only four bits of the digest, so only 16 characters can stand there. */
const base64Digest = /^[\w+/-]{42}[AEIMQUYcgkosw048]=?$/;

/** Returns a SHA-256 digest as lower-case hex, or undefined if the value is none. */
export function digestIn(value: unknown): string | undefined {
  if (typeof value !== "string") return undefined;
  const text = value.replace(algorithmPrefix, "");
  const [, bare, quoted] = hexDigest.exec(text) ?? [];
  if (base64Digest.test(text)) return Buffer.from(text, "base64").toString("hex");
  return (bare ?? quoted)?.toLowerCase();
}

export function invalidCell(column: string, problem: string): LatchlogError {
  return new LatchlogError("invalid_input", `${column}: ${problem}`);
}
