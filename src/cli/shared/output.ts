import { once } from "node:events";

export interface OutputFlags {
  readonly json: boolean;
}

export type Cell = string | number | boolean | null | undefined;

/** A table's headings, and how each column's cell is had from a row. */
export type Columns<Row> = Readonly<Record<string, (row: Row) => Cell>>;

/** Controls, line separators, lone surrogates, and whatever reorders or hides text. Joiners stay, for emoji. */
const unsafe = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/** A column is padded to no more than this, so that one long name does not widen every row. */
const maxPaddedChars = 64;

/** Text that cannot drive a terminal or pass for another line. The escapes are JSON's. */
export function printable(text: string): string {
  return text.replace(unsafe, (found) =>
    found
      .split("")
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`)
      .join(""),
  );
}

/** JSON on one line that parses to the same value, and is as safe to show as `printable` text. */
export function toJson(value: unknown): string {
  return printable(JSON.stringify(value) ?? "null");
}

/** Writes a line to standard output, and resolves when there is room for more. */
export async function print(line = ""): Promise<void> {
  if (!process.stdout.write(`${printable(line)}\n`)) await once(process.stdout, "drain");
}

export async function printLines(lines: Iterable<string>): Promise<void> {
  for (const line of lines) await print(line);
}

/** A remark on standard error, where it stays out of a script's way. */
export function note({ json }: OutputFlags, message: string, fields: object = {}): void {
  process.stderr.write(`${json ? toJson({ note: message, ...fields }) : printable(message)}\n`);
}

/** One value: a line of JSON, or else `lines`, which by default are its fields. */
export function printValue({ json }: OutputFlags, value: object, lines?: readonly string[]): Promise<void> {
  return printLines(json ? [toJson(value)] : (lines ?? fields(value)));
}

/** A list: JSON Lines, or else a table. With no rows, `empty` is said instead of the headings. */
export function printList<Row>(
  { json }: OutputFlags,
  rows: readonly Row[],
  columns: Columns<Row>,
  empty: string,
): Promise<void> {
  return printLines(json ? rows.map(toJson) : rows.length === 0 ? [empty] : table(rows, columns));
}

/** A line for each field that is set, with the values aligned. */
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
