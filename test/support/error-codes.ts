import { join } from "node:path";
import { readSources } from "./imports.js";

/** Patterns that precede an error code in the source: a call's first or second argument, or a `code` field. */
const beforeCode = [
  /\b(?:(?!ApiError)\w+Error|RetryLater|refuse|rejected|fail)\(\s*/,
  /\b(?:failure|unusable)\(\s*[^,\n]+,\s*/,
  /\bcode: /,
];

/** Every code that the source can throw or refuse with, in order. */
export function errorCodes(): string[] {
  const source = Object.values(readSources(join(import.meta.dirname, "../../src"))).join("\n");
  const made = new RegExp(`(?:${beforeCode.map((each) => each.source).join("|")})"(\\w+)"`, "g");
  return [...new Set(Array.from(source.matchAll(made), ([, code]) => code))].sort();
}
