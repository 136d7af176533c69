import { parse } from "csv-parse";
import { ignore, LatchlogError } from "../../engine/base/errors.js";
import { toolLimits } from "../limits.js";
import { digestIn } from "./cell.js";
import { columnOf, normalise } from "./columns.js";
import type { ColumnSorter, ImportRow } from "./row.js";
import { countLines } from "./text.js";

/** The rules and the row count that `psql` and `mysql` print around a table, and the end marker of `COPY`. */
const decoration = /^([-+|: ]{3,}|\(\d+ rows?\)|\d+ rows? in set.*|\\\.)$/;

export async function* csvRows(
  head: string,
  text: AsyncIterable<string>,
  sorter: ColumnSorter,
): AsyncGenerator<ImportRow> {
  const dialect = findHeader(head, sorter);
  let header: string[] = [];
  for await (const { line, cells } of recordsOf(text, dialect)) {
    const where = `line ${line}`;
    const filled = cells.findLastIndex((cell) => cell.trim() !== "") + 1;
    if (filled === 0 || decoration.test(cells.join(""))) continue;
    const fits = cells.length >= header.length && filled <= header.length;
    const isKey = fits && cells.some((cell) => digestIn(cell.trim()));
    // Concatenated files have more than one header, and their columns may differ.
    if (header.length === 0 || (!isKey && isHeader(cells.slice(0, filled), header, sorter))) {
      header = cells.slice(0, filled);
      sorter.checkHeader(header);
    } else if (!isKey && mayHoldHeader(cells, sorter)) {
      const problem = "seems to hold a header, so the rows after it may have other columns";
      throw new LatchlogError("invalid_file", `${where}: ${problem}; import each table by itself`);
    } else if (!fits) {
      // A short row may have lost its revocation time, and a long row may have it in the wrong column.
      yield {
        kind: "unreadable",
        where,
        problem: `has ${cells.length} cells, where the header has ${header.length}`,
      };
    } else if (cells.some((cell) => cell.includes("\n") && holdsDigest(cell, dialect.delimiter))) {
      yield { kind: "unreadable", where, problem: "has a stray quote, which joins it to the rows after it" };
    } else {
      yield { kind: "fields", where, fields: header.map((name, index) => [name, cells[index]] as const) };
    }
  }
}

/** Whether a row names a hash column, and mostly has names that are known or are in the previous header. */
function isHeader(cells: readonly string[], previous: readonly string[], sorter: ColumnSorter): boolean {
  if (sorter.hashIndex(cells) === -1 || cells.some((cell) => digestIn(cell.trim()))) return false;
  const earlier = new Set(previous);
  const known = cells.filter((cell) => earlier.has(cell) || columnOf(normalise(cell), []));
  return known.length > cells.length / 2;
}

/** A single word such as `revoked` may be a value, but a hash column or a name such as `revoked_at` is unlikely to be. */
function mayHoldHeader(cells: readonly string[], sorter: ColumnSorter): boolean {
  const isName = (cell: string): boolean =>
    /^(api)?(key|token|secret)$/.test(normalise(cell)) ||
    (/\w[_ ]\w|[a-z][A-Z]/.test(cell) && columnOf(normalise(cell), []) !== undefined);
  return sorter.hashIndex(cells) !== -1 || cells.some(isName);
}

/** Whether text that is not being read as a row seems to hold one. */
function holdsDigest(text: string, delimiter: string): boolean {
  const cells = text.replaceAll("\n", delimiter).split(delimiter);
  return text.includes(delimiter) && cells.some((cell) => digestIn(cell.replaceAll('"', "").trim()));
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
function findHeader(head: string, sorter: ColumnSorter): Dialect {
  const declared = /^"?sep=(.)/i.exec(head)?.[1];
  let offset = 0;
  for (const [index, line] of head.split("\n").entries()) {
    const delimiter = (declared ? [declared] : [",", ";", "\t", "|"]).find(
      (each) => sorter.hashIndex(line.split(each)) !== -1,
    );
    if (delimiter === undefined) offset += line.length + 1;
    else if (!holdsDigest(head.slice(0, offset), delimiter)) return { delimiter, line: index + 1, offset };
    else
      throw new LatchlogError(
        "invalid_file",
        `line ${index + 1}: the header has keys above it; move it to the top`,
      );
  }
  const problem = "the file does not begin as JSON does, and has no header with a key_hash column";
  const fix = "CSV needs a line such as id,key_hash,name,scopes, or --column theirs=key_hash";
  throw new LatchlogError("invalid_file", `${problem}; ${fix}`);
}

async function* recordsOf(
  text: AsyncIterable<string>,
  { delimiter, line, offset }: Dialect,
): AsyncGenerator<CsvRecord> {
  const records: CsvRecord[] = [];
  // Count a row's length here. The parser's own limit leaves out delimiters, so empty cells never reach it.
  let unfinishedChars = 0;
  const parser = parse({
    delimiter,
    record_delimiter: "\n",
    ltrim: delimiter !== "\t",
    relax_column_count: true,
    relax_quotes: true,
    // Collect records here instead of reading the stream, because a failed stream discards its buffered
    // records.
    on_record(cells) {
      records.push({ line, cells });
      unfinishedChars = 0;
      line += cells.reduce((sum, cell) => sum + countLines(cell), 1);
      return undefined;
    },
  });
  // Ignore the error event, because each write's callback receives the same error.
  parser.on("error", ignore);

  async function* recordsAfter(step: (done: (error?: unknown) => void) => void): AsyncGenerator<CsvRecord> {
    const error = await new Promise<unknown>(step);
    for (const record of records.splice(0)) {
      const chars = record.cells.reduce((sum, cell) => sum + cell.length + 1, -1);
      if (chars > toolLimits.importRowChars) throw tooLong(record.line);
      yield record;
    }
    if (unfinishedChars > toolLimits.importRowChars + 1) throw tooLong(line);
    if (!error) return;
    // Do not pass on the parser's message. It quotes the file, which may hold secrets.
    throw new LatchlogError(
      "invalid_file",
      `line ${line}: has a quote that is never closed, or text after a closing one`,
    );
  }

  for await (const piece of text) {
    const rest = piece.slice(offset);
    unfinishedChars += rest.length;
    yield* recordsAfter((done) => parser.write(rest, done));
    offset = Math.max(0, offset - piece.length);
  }
  yield* recordsAfter((done) => parser.end(done));
}

function tooLong(line: number): LatchlogError {
  const problem = `is longer than ${toolLimits.importRowChars} characters, or has a quote that is never closed`;
  return new LatchlogError("invalid_file", `line ${line}: ${problem}`);
}
