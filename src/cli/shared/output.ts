import { once } from "node:events";

export interface OutputFlags {
  readonly json: boolean;
}

export type Cell = string | number | boolean | null | undefined;

/** A table's columns. Each maps a heading to the function that gives a row's cell. */
export type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

/**
 * Matches control characters, line separators, lone surrogates, and characters that reorder or hide text.
 * Joiners are allowed, because emoji need them.
 */
const unsafe = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/** The maximum width that a column is padded to, so that one long value does not widen every row. */
const maxPaddedChars = 64;

/** Escapes unsafe characters as JSON does, so that the text cannot control the terminal or imitate another line. */
export function printable(text: string): string {
  return text.replace(unsafe, (found) =>
    found
      .split("")
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
      .join(""),
  );
}

/** Serialises a value as one line of JSON, with the same characters escaped as in `printable`. */
export function toJson(value: unknown): string {
  return printable(JSON.stringify(value) ?? "null");
}

/** Writes a line to standard output. If the buffer is full, it waits for it to drain. */
export async function print(line = ""): Promise<void> {
  if (!process.stdout.write(`${printable(line)}\n`)) await once(process.stdout, "drain");
}

export async function printLines(lines: Iterable<string>): Promise<void> {
  for (const line of lines) await print(line);
}

/** Prints a message on standard error, so that it does not mix with output that a script parses. */
export function note({ json }: OutputFlags, message: string, fields: object = {}): void {
  process.stderr.write(`${json ? toJson({ note: message, ...fields }) : printable(message)}\n`);
}

/** Prints one value: as JSON with `--json`, and otherwise as `lines`, which default to the value's fields. */
export function printValue({ json }: OutputFlags, value: object, lines?: readonly string[]): Promise<void> {
  return printLines(json ? [toJson(value)] : (lines ?? fields(value)));
}

/**
 * Prints a list: as JSON Lines with `--json`, and otherwise as a table. `empty` replaces a table that has no
 * rows.
 */
export function printList<Row>(
  { json }: OutputFlags,
  rows: readonly Row[],
  columns: Columns<Row>,
  empty: string,
): Promise<void> {
  return printLines(json ? rows.map(toJson) : rows.length === 0 ? [empty] : table(rows, columns));
}

/** Formats each defined field as one line, with the values aligned. */
export function fields(value: object): string[] {
  return aligned(
    Object.entries(value)
      .filter(([, each]) => each !== undefined)
      .map(([name, each]) => [printable(name), typeof each === "string" ? printable(each) : toJson(each)]),
  );
}

export function table<Row>(rows: readonly Row[], columns: Columns<Row>): string[] {
  const cellsOf = Object.values(columns);
  return aligned([
    Object.keys(columns).map((heading) => heading.toUpperCase()),
    ...rows.map((row) => cellsOf.map((cellOf) => printable(String(cellOf(row) ?? "")) || "-")),
  ]);
}

export function counted(count: number, one: string, many = `${one}s`): string {
  return `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
}

function aligned(rows: readonly string[][]): string[] {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, column) => {
      widths[column] = Math.max(widths[column] ?? 0, Math.min(cell.length, maxPaddedChars));
    });
  }
  const padded = (cell: string, column: number): string =>
    column === widths.length - 1 ? cell : cell.padEnd(widths[column] ?? 0);
  return rows.map((row) => row.map(padded).join("  "));
}
