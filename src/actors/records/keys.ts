import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import type { WireKey } from "../../events/records/records.js";
import { authLimits } from "../shared/limits.js";
import { bytesIn } from "./values.js";

export type KeyElement = string | number | Uint8Array;
export type Key = readonly KeyElement[];

type WireElement = WireKey[number];

const loneSurrogate = /\p{Surrogate}/u;

/** Validates a key and converts it to JSON form. A single element is treated as a tuple of one. */
export function toWireKey(given: unknown, field: string): WireKey {
  const key = toWirePrefix(Array.isArray(given) ? given : [given], field);
  if (key.length === 0) throw new LatchlogError("invalid_key", `${field}: has no elements`);
  return key;
}

export function toWirePrefix(given: readonly unknown[], field: string): WireKey {
  if (given.length > authLimits.recordKeyElements) {
    const problem = `${field}: ${given.length} elements; the limit is ${authLimits.recordKeyElements}`;
    throw new LatchlogError("too_large", problem);
  }
  const key = Array.from(given, (element, index) => toWireElement(element, `${field}[${index}]`));
  const bytes = Buffer.byteLength(JSON.stringify(key));
  if (bytes <= authLimits.recordKeyBytes) return key;
  throw new LatchlogError("too_large", `${field}: ${bytes} bytes; the limit is ${authLimits.recordKeyBytes}`);
}

export function toWireElement(element: unknown, field: string): WireElement {
  if (typeof element === "string") {
    if (!loneSurrogate.test(element)) return element;
    throw new LatchlogError("invalid_key", `${field}: holds half of a surrogate pair`);
  }
  if (typeof element === "number") {
    // Refuse numbers outside the safe range, where two integers can round to the same value. Adding 0 turns -0
    // into 0.
    if (Math.abs(element) <= Number.MAX_SAFE_INTEGER) return element + 0;
    throw new LatchlogError("invalid_key", `${field}: expected a number within ±(2^53 - 1); or use bytes`);
  }
  const isTagged = isRecord(element) && Object.keys(element).length === 1;
  const bytes = element instanceof Uint8Array ? element : isTagged && bytesIn(element.$bytes);
  if (bytes) return { $bytes: Buffer.from(bytes).toString("base64") };
  throw new LatchlogError(
    "invalid_key",
    `${field}: expected a string, a number or bytes, which JSON has as {"$bytes": base64}`,
  );
}

export function fromWireKey(key: WireKey): Key {
  return key.map((element) =>
    typeof element === "object" ? Buffer.from(element.$bytes, "base64") : element,
  );
}

/**
 * Encodes a key as a string that sorts in key order, such as `oauth_links s:github s:42`. The separator is a
 * space, which sorts below every character in an encoded element, so keys with the same prefix are adjacent.
 */
export function rowKeyOf(family: string, key: WireKey): string {
  return [family, ...key.map(encodeElement)].join(" ");
}

export function keyOfRow(rowKey: string): WireKey {
  return rowKey.split(" ").slice(1).map(decodeElement);
}

export function familyOfRow(rowKey: string): string {
  return rowKey.split(" ", 1).join();
}

/** Append this to a row key to get the upper bound of the keys that start with the same whole elements. */
export const afterElement = "!";
/** Append this to a row key to get the upper bound of the keys that start with the same text. */
export const afterAnySuffix = "\uffff\uffff";

function encodeElement(element: WireElement): string {
  if (typeof element === "string") return `s:${escaped(element)}`;
  if (typeof element === "object") return `b:${Buffer.from(element.$bytes, "base64").toString("hex")}`;
  const bits = Buffer.allocUnsafe(8);
  bits.writeDoubleBE(element);
  return `n:${flipped(bits, element < 0).toString("hex")}`;
}

function decodeElement(encoded: string): WireElement {
  const text = encoded.slice(2);
  if (encoded.startsWith("s")) return unescaped(text);
  const bytes = Buffer.from(text, "hex");
  if (encoded.startsWith("b")) return { $bytes: bytes.toString("base64") };
  return flipped(bytes, text < "8").readDoubleBE();
}

/**
 * Makes a double's bytes sort in numeric order. It flips the sign bit of a positive number, and all bits of a
 * negative.
 */
function flipped(bits: Buffer, isNegative: boolean): Buffer {
  bits.forEach((byte, index) => {
    bits[index] = byte ^ (isNegative ? 0xff : index === 0 ? 0x80 : 0);
  });
  return bits;
}

const escapeShift = 0x40;

/**
 * Escapes text for a row key, preserving its order. Characters up to "!" are shifted and prefixed with "!", so
 * the result has no spaces. Characters above U+FFFE are prefixed with U+FFFF, so that text sorts by code point,
 * as UTF-8 does in other languages, and not by UTF-16 code unit.
 */
function escaped(text: string): string {
  return text.replace(/[^"-\ufffe]/gu, (char) => {
    if (char <= "!") return `!${String.fromCharCode(char.charCodeAt(0) + escapeShift)}`;
    return char === "\uffff" ? "\uffff0" : `\uffff${char}`;
  });
}

function unescaped(text: string): string {
  return text.replace(/([!\uffff])(.)/gu, (_, marker: string, char: string) => {
    if (marker === "!") return String.fromCharCode(char.charCodeAt(0) - escapeShift);
    return char === "0" ? marker : char;
  });
}
