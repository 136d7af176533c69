import { parse } from "csv-parse";
import { hasCode, ignore, LatchlogError } from "../../engine/base/errors.js";
import { toolLimits } from "../limits.js";
import { columnOf, type ImportRow } from "./row.js";
import { countLines } from "./text.js";

export async function* csvRows(head: string, text: AsyncIterable<string>): AsyncGenerator<ImportRow> {
  let header: string[] | undefined;
  for await (const { line, cells } of recordsOf(text, findHeader(head))) {
    const where = `line ${line}`;
    const filled = cells.findLastIndex((cell) => cell.trim() !== "") + 1;
    header ??= cells.slice(0, filled);
    // Skip blank lines and repeated headers. Concatenated files have more than one header.
    if (filled === 0 || header.every((name, index) => name === cells[index])) continue;
    // Reject a row of the wrong length. A short row may have lost its revocation time, and a long row may
    // have it in the wrong column.
    if (cells.length < header.length || filled > header.length) {
      yield {
        kind: "unreadable",
        where,
        problem: `has ${cells.length} cells, where the header has ${header.length}`,
      };
    } else {
      yield { kind: "fields", where, fields: header.map((name, index) => [name, cells[index]] as const) };
    }
  }
}

interface CsvRecord {
  /** The line on which the record starts. */
  readonly line: number;
  readonly cells: string[];
}

interface Dialect {
  readonly delimiter: string;
  /** The header's line number, starting at 1. `offset` is the number of characters before that line. */
  readonly line: number;
  readonly offset: number;
}

/**
 * Finds the header, which is the first line with a key hash column. Earlier lines are titles, comments or
 * `sep=`.
 */
function findHeader(head: string): Dialect {
  const declared = /^"?sep=(.)/i.exec(head)?.[1];
  let offset = 0;
  for (const [index, line] of head.split("\n").entries()) {
    const delimiter = (declared ? [declared] : [",", ";", "\t", "|"]).find((each) =>
      line.split(each).some((name) => columnOf(name) === "key_hash"),
    );
    if (delimiter !== undefined) return { delimiter, line: index + 1, offset };
    offset += line.length + 1;
  }
  const problem = "the file does not begin as JSON does, and has no header with a key_hash column";
  throw new LatchlogError("invalid_file", `${problem}; CSV needs a line such as id,key_hash,name,scopes`);
}

async function* recordsOf(
  text: AsyncIterable<string>,
  { delimiter, line, offset }: Dialect,
): AsyncGenerator<CsvRecord> {
  const records: CsvRecord[] = [];
  const parser = parse({
    delimiter,
    record_delimiter: "\n",
    ltrim: delimiter !== "\t",
    relax_column_count: true,
    relax_quotes: true,
    max_record_size: toolLimits.importRowChars,
    // Collect records here instead of reading the stream, because a failed stream discards its buffered
    // records.
    on_record(cells) {
      records.push({ line, cells });
      line += cells.reduce((sum, cell) => sum + countLines(cell), 1);
      return undefined;
    },
  });
  // Ignore the error event, because each write's callback receives the same error.
  parser.on("error", ignore);

  async function* recordsAfter(step: (done: (error?: unknown) => void) => void): AsyncGenerator<CsvRecord> {
    const error = await new Promise<unknown>(step);
    yield* records.splice(0);
    if (!error) return;
    // Do not pass on the parser's message. It quotes the file, which may hold secrets.
    const problem = hasCode(error, "CSV_MAX_RECORD_SIZE")
      ? `is longer than ${toolLimits.importRowChars} characters, or has a quote that is never closed`
      : "has a quote that is never closed, or text after a closing one";
    throw new LatchlogError("invalid_file", `line ${line}: ${problem}`);
  }

  for await (const piece of text) {
    yield* recordsAfter((done) => parser.write(piece.slice(offset), done));
    offset = Math.max(0, offset - piece.length);
  }
  yield* recordsAfter((done) => parser.end(done));
}
