import { JSONParser, TokenType } from "@streamparser/json";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { limits } from "../../engine/base/limits.js";
import { toolLimits } from "../limits.js";
import { jsonIn } from "./cell.js";
import { KeyFinder } from "./key-finder.js";
import type { ColumnSorter, ImportRow } from "./row.js";

/** An item of the file's outer list, or one of the values that follow each other in the file. */
interface Item {
  readonly where: string;
  /** Undefined for a line that is not valid JSON. */
  readonly value: unknown;
}

/** The line on which each nested object begins. */
type StartLines = WeakMap<object, number>;

/**
 * Reads keys from JSON or JSON Lines. If the items of the file are keys, they are streamed. Otherwise the whole file
 * is read before any key is returned, because a second list of keys at its end must stop the import.
 */
export async function* jsonRows(
  head: string,
  text: AsyncIterable<string>,
  sorter: ColumnSorter,
): AsyncGenerator<ImportRow> {
  const finder = new KeyFinder(sorter);
  const startLines: StartLines = new WeakMap();
  const held: Item[] = [];
  let isStreaming = false;

  async function* bounded(): AsyncGenerator<string> {
    let chars = 0;
    for await (const piece of text) {
      chars += piece.length;
      if (!isStreaming && chars > toolLimits.importHeldChars) {
        const problem = `JSON whose keys are nested may have at most ${toolLimits.importHeldChars} characters`;
        throw new LatchlogError("invalid_file", `${problem}; convert it to JSON Lines`);
      }
      yield piece;
    }
  }

  function rowOf({ where, value }: Item): ImportRow {
    if (isRecord(value)) return { kind: "fields", where, fields: finder.fieldsOf(value, where) };
    return {
      kind: "unreadable",
      where,
      problem: value === undefined ? "is not valid JSON" : "is not an object",
    };
  }

  const items = isJsonLines(head) ? lineItems(bounded()) : streamedItems(bounded(), startLines, finder);
  for await (const item of items) {
    held.push(item);
    isStreaming ||= finder.isKey(item.value);
    if (isStreaming) for (const each of held.splice(0)) yield rowOf(each);
  }
  if (isStreaming) return;

  // An invalid line may have held a list of keys.
  const invalid = held.find(({ value }) => value === undefined);
  if (invalid) throw new LatchlogError("invalid_file", `${invalid.where}: is not valid JSON`);
  const values = held.map(({ value }) => value);
  for (const [index, value] of finder.keysIn(/^\s*\[/.test(head) ? [values] : values).entries()) {
    const line = isRecord(value) ? startLines.get(value) : undefined;
    yield rowOf({ where: `${line === undefined ? "" : `line ${line}, `}item ${index + 1}`, value });
  }
}

/** Whether a value ends with the first line, even an invalid value. Within a value, a line break touches punctuation. */
function isJsonLines(head: string): boolean {
  const [, line, next = ""] = /^\s*(\{[^\n]*)\n\s*(.?)/.exec(head) ?? [];
  return line !== undefined && !/[,:[{]$/.test(line.trimEnd()) && !/[,:\]}]/.test(next);
}

/** Reads JSON Lines. An invalid line does not affect the other lines. */
async function* lineItems(text: AsyncIterable<string>): AsyncGenerator<Item> {
  let [line, partialLine] = [1, ""];
  function* itemIn(json: string): Generator<Item> {
    if (json.length > toolLimits.importRowChars) throw tooLong(line);
    // Trimming also drops the byte-order mark of a file that was appended to another.
    if (json.trim() !== "") yield { where: `line ${line}`, value: jsonIn(json.trim()) };
    line++;
  }
  for await (const piece of text) {
    const lines = piece.split("\n");
    lines[0] = partialLine + lines[0];
    partialLine = lines.pop() ?? "";
    for (const each of lines) yield* itemIn(each);
    if (partialLine.length > toolLimits.importRowChars) throw tooLong(line);
  }
  yield* itemIn(partialLine);
}

/** Reads JSON in any layout. The parser keeps no item that it has returned, so an outer list may be of any size. */
async function* streamedItems(
  text: AsyncIterable<string>,
  startLines: StartLines,
  finder: KeyFinder,
): AsyncGenerator<Item> {
  const parser = new JSONParser({ separator: "" });
  const items: Item[] = [];
  /** The objects and lists that are open, each with its line and the number of characters read by then. */
  const open: { line: number; chars: number }[] = [];
  let [line, chars, count, charsAtLastValue] = [1, 0, 0, 0];
  let start = { line, chars };
  const invalid = (problem: string): LatchlogError =>
    new LatchlogError("invalid_file", `line ${line}: ${problem}, so what follows cannot be read`);

  parser.onToken = ({ token }) => {
    const closes = token === TokenType.RIGHT_BRACE || token === TokenType.RIGHT_BRACKET;
    start = (closes && open.pop()) || { line, chars };
    if (token === TokenType.LEFT_BRACE || token === TokenType.LEFT_BRACKET) open.push(start);
    if (open.length > limits.dataDepth) throw invalid(`nests deeper than ${limits.dataDepth}`);
  };
  parser.onValue = ({ value, parent }) => {
    if (isRecord(value) && chars - start.chars > toolLimits.importRowChars && finder.isKey(value)) {
      throw tooLong(start.line);
    }
    const isInOuterList = open.length === 1 && Array.isArray(parent);
    if (open.length <= 2 || (typeof value === "object" && Object.keys(value ?? {}).length > 0))
      charsAtLastValue = chars;
    if (isInOuterList || (open.length === 0 && !Array.isArray(value))) {
      // The location includes the item's number, because a whole list may be on one line.
      items.push({ where: `line ${start.line}, item ${++count}`, value });
      if (isInOuterList) parent.pop();
    } else if (isRecord(value)) {
      startLines.set(value, start.line);
    }
  };

  for await (const piece of text) {
    try {
      for (const part of piece.split(/(?<=\n)/)) {
        chars += part.length;
        parser.write(part);
        if (part.endsWith("\n")) line++;
      }
    } catch (error) {
      yield* items;
      throw error instanceof LatchlogError ? error : invalid("is not valid JSON");
    }
    yield* items.splice(0);
    if (chars - charsAtLastValue > toolLimits.importRowChars) throw tooLong(open.at(-1)?.line ?? line);
  }
  if (open.length > 0) throw new LatchlogError("invalid_file", `line ${line}: the JSON is cut short`);
}

function tooLong(line: number): LatchlogError {
  return new LatchlogError(
    "invalid_file",
    `line ${line}: a key is longer than ${toolLimits.importRowChars} characters`,
  );
}
