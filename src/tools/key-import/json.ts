import { JSONParser, TokenType } from "@streamparser/json";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { toolLimits } from "../limits.js";
import type { ImportRow } from "./row.js";

/**
 * Reads keys from an array, from an object that holds an array, or from a sequence of objects. The objects of
 * a sequence may each take one line or several.
 */
export function jsonRows(head: string, text: AsyncIterable<string>): AsyncGenerator<ImportRow> {
  if (/^\s*\[/.test(head)) return nestedRows(text, 1);
  const listAt = head.search(/"\s*:\s*\[\s*\{/);
  const hashAt = head.search(/"[\w -]*(hash|sha-?256)\s*"\s*:/i);
  if (listAt !== -1 && (hashAt === -1 || listAt < hashAt)) return nestedRows(text, 2);
  return /^\s*\{[ \t]*\n/.test(head) ? nestedRows(text, 0) : lineRows(text);
}

/** Reads JSON Lines. An invalid line does not affect the other lines. */
async function* lineRows(text: AsyncIterable<string>): AsyncGenerator<ImportRow> {
  let [line, partialLine] = [1, ""];
  for await (const piece of text) {
    const lines = piece.split("\n");
    lines[0] = partialLine + lines[0];
    partialLine = lines.pop() ?? "";
    for (const each of lines) yield* parsedLine(line++, each);
    if (partialLine.length > toolLimits.importRowChars) throw tooLong(line);
  }
  yield* parsedLine(line, partialLine);
}

function parsedLine(line: number, text: string): ImportRow[] {
  // This also drops the byte-order mark of a file that was appended to another.
  const json = text.trim();
  try {
    return json === "" ? [] : [rowOf(line, JSON.parse(json))];
  } catch {
    // Do not pass on the parser's message. It quotes the file, which may hold secrets.
    return [{ kind: "unreadable", where: `line ${line}`, problem: "is not valid JSON" }];
  }
}

/**
 * Streams the values at nesting level `depth`. Each is released once it has been read, so the file may be of
 * any size.
 */
async function* nestedRows(text: AsyncIterable<string>, depth: number): AsyncGenerator<ImportRow> {
  const parser = new JSONParser({ paths: [`$${".*".repeat(depth)}`], keepStack: false, separator: "" });
  const rows: ImportRow[] = [];
  let [line, startLine, level, items, bufferedChars] = [1, 1, 0, 0, 0];
  parser.onToken = ({ token }) => {
    if (level === depth) startLine = line;
    if (token === TokenType.LEFT_BRACE || token === TokenType.LEFT_BRACKET) level++;
    if (token === TokenType.RIGHT_BRACE || token === TokenType.RIGHT_BRACKET) level--;
    if (level > limits.dataDepth) throw invalid();
  };
  parser.onValue = ({ key, value }) => {
    bufferedChars = 0;
    // Skip any metadata that the top-level object holds beside its array of keys.
    if (depth === 2 && (typeof key !== "number" || !isRecord(value))) return;
    rows.push(rowOf(startLine, value, ++items));
  };
  const invalid = (): LatchlogError =>
    new LatchlogError(
      "invalid_file",
      `line ${line}: ${level > limits.dataDepth ? `nests deeper than ${limits.dataDepth}` : "is not valid JSON"}, so what follows cannot be read`,
    );

  for await (const piece of text) {
    try {
      for (const part of piece.split(/(?<=\n)/)) {
        bufferedChars += part.length;
        parser.write(part);
        if (part.endsWith("\n")) line++;
      }
    } catch {
      yield* rows;
      throw invalid();
    }
    yield* rows.splice(0);
    if (bufferedChars > toolLimits.importRowChars) throw tooLong(startLine);
  }
  if (level > 0) throw new LatchlogError("invalid_file", `line ${line}: the JSON is cut short`);
}

/** The location includes the item number, because a whole array may be on one line. */
function rowOf(line: number, value: unknown, item?: number): ImportRow {
  const where = item === undefined ? `line ${line}` : `line ${line}, item ${item}`;
  return isRecord(value)
    ? { kind: "fields", where, fields: Object.entries(value) }
    : { kind: "unreadable", where, problem: "is not an object" };
}

function tooLong(line: number): LatchlogError {
  return new LatchlogError(
    "invalid_file",
    `line ${line}: a key is longer than ${toolLimits.importRowChars} characters`,
  );
}
