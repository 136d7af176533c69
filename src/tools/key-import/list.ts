// Reads the scopes or tags in a cell. Splitting in the wrong place could invent a scope, so doubtful text is refused.
import { isRecord } from "../../engine/base/json.js";
import { invalidCell, jsonIn, stringOf } from "./cell.js";

/** One item and the comma after it. The item is in double quotes, in single quotes, or bare. */
const itemPattern = /\s*(?:"((?:[^"\\]|\\.)*)"\s*|'((?:[^'\\]|\\.)*)'\s*|(?![\s"'])([^,]*))(?:,|$)/sy;

/**
 * Parses JSON, a PostgreSQL array, a Python or YAML list, or plain text. Plain text is split at `separator`. Without
 * one it is split at commas, and refused if it seems to have another separator.
 */
export function listOf(value: unknown, column: string, separator: string | undefined): unknown[] {
  if (Array.isArray(value)) return value.filter((item) => item !== null);
  if (isRecord(value)) return grantedIn(value, column);
  const text = stringOf(value, column) ?? "";
  if (/^(---|- )/.test(text)) return yamlItems(text, column);
  if (/^(\[.*\]|\{.*\})$/s.test(text)) {
    const json = jsonIn(text);
    // A list of numbers is read below, as text.
    const hasNumbers = Array.isArray(json) && json.some((item) => typeof item === "number");
    if (json !== undefined && !hasNumbers) return listOf(json, column, separator);
    return commaItems(text.slice(1, -1), column, /["\\[\]{}]/);
  }
  if (separator !== undefined && separator !== ",") {
    if (/["']/.test(text)) throw malformed(column);
    return text.split(separator).flatMap((item) => item.trim() || []);
  }
  const other = (text.includes(",") ? /[;|\n]/ : /[;|\n]|\s/).exec(text)?.[0];
  if (separator === undefined && other !== undefined && !/^["']/.test(text)) {
    const fix = "pass --scope-separator with that character, or with a comma if it is part of a scope";
    throw invalidCell(column, `${JSON.stringify(other)} may or may not separate scopes; ${fix}`);
  }
  return commaItems(text, column, /"|\\$/);
}

/** Splits at the commas that are outside quotes. A bare item must not match `reserved`. */
function commaItems(text: string, column: string, reserved: RegExp): string[] {
  const items: string[] = [];
  for (itemPattern.lastIndex = 0; itemPattern.lastIndex < text.length; ) {
    const match = itemPattern.exec(text);
    if (match === null) throw malformed(column);
    const [quoted, bare = ""] = [match[1] ?? match[2], match[3]?.trim()];
    // An escape such as `\n` means one thing to PostgreSQL, and another to Python.
    if (quoted !== undefined && /\\/.test(quoted.replace(/\\["'\\]/g, ""))) throw malformed(column);
    if (reserved.test(bare) || !isBalanced(bare)) throw malformed(column);
    if (quoted !== undefined) items.push(quoted.replace(/\\(.)/gs, "$1"));
    else if (!/^(|NULL|null|None)$/.test(bare)) items.push(bare);
  }
  return items;
}

/** An item with an open bracket is the first part of something like `orgs(dev,admin)`. */
function isBalanced(item: string): boolean {
  return item.split(/[([{]/).length === item.split(/[)\]}]/).length;
}

/** Reads the flat list that Rails serialises. */
function yamlItems(text: string, column: string): string[] {
  const lines = text.replace(/^---/, "").trim().split("\n");
  if (lines.join() === "[]") return [];
  return lines.map((line) => {
    const [, bare, double, single] = /^- (?::?(\w[\w:./*-]*)|"([^"\\]+)"|'([^']+)') *$/.exec(line) ?? [];
    const item = bare ?? double ?? single;
    if (item === undefined) throw invalidCell(column, "is YAML, but not a flat list of names");
    return item;
  });
}

/** Reads `{"files": ["read"]}` as `files:read`, and `{"read": true, "admin": false}` as `read`. */
function grantedIn(grants: Record<string, unknown>, column: string): string[] {
  return Object.entries(grants).flatMap(([name, granted]) => {
    if (typeof granted === "boolean") return granted ? [name] : [];
    if (Array.isArray(granted) && granted.every((action) => typeof action === "string")) {
      return granted.map((action) => `${name}:${action}`);
    }
    throw invalidCell(column, "is an object, whose values must be true, false or lists of actions");
  });
}

function malformed(column: string): Error {
  return invalidCell(
    column,
    'has a quote, bracket or backslash out of place; write it like ["read", "write"]',
  );
}
