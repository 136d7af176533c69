import type { AuditEntry } from "../../tools/audit/read/entries.js";
import { type AuditRecord, recordOf, recordSchema } from "../../tools/audit/read/record.js";
import { printable, toJson } from "../shared/output.js";
import { formatTime } from "../shared/time.js";

export interface Format {
  readonly heading: string;
  line(entry: AuditEntry): string;
}

const columns = recordSchema.keyof().options;

export const formats = {
  jsonl: {
    heading: "",
    line(entry) {
      const { error, result, events } = entry;
      const rest = { errorMessage: error?.message, errorDetails: error?.details, result, events };
      return `${toJson(Object.assign(recordOf(entry), rest))}\n`;
    },
  },
  csv: {
    // Without the byte-order mark, Excel reads UTF-8 as a legacy code page.
    heading: `\uFEFF${columns.join(",")}\r\n`,
    line(entry) {
      const record = recordOf(entry);
      return `${columns.map((column) => cellOf(record, column)).join(",")}\r\n`;
    },
  },
} satisfies Record<string, Format>;

function cellOf(record: AuditRecord, column: keyof AuditRecord): string {
  const value = record[column];
  if (typeof value === "number") return formatTime(value);
  if (typeof value === "boolean" || value === undefined) return String(value ?? "");
  return textCell(typeof value === "string" ? value : JSON.stringify(value));
}

/**
 * Matches where a spreadsheet could start a formula. That includes after a semicolon, the separator in some
 * locales.
 */
const formulaStart = /(^|;)(?=[\s"]*[=+\-@＝＋－＠])/g;
/**
 * Matches text that a spreadsheet would convert to a number or date, losing leading zeros or final digits. It
 * also matches a leading apostrophe, which is the escape character.
 */
const autoConverted = /^(?:[\s.]*\d[\d\s.,:/%e+-]*$|')/i;

/**
 * Quotes a CSV cell so that a spreadsheet shows it as text. Control characters are escaped to keep each row on
 * one line.
 */
export function textCell(text: string): string {
  const escaped = printable(text);
  const marked = (autoConverted.test(escaped) ? `'${escaped}` : escaped).replace(formulaStart, "$1'");
  return `"${marked.replaceAll('"', '""')}"`;
}
