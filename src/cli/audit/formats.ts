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
    // Without the byte-order mark, Excel takes UTF-8 for a legacy code page.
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

/** Where a formula could begin. A spreadsheet set to semicolons also begins a cell after each of those. */
const formulaStart = /(^|;)(?=[\s"]*[=+\-@＝＋－＠])/g;
/** What would become a number or a date, and lose its leading zeros or its last digits; and the mark itself. */
const autoConverted = /^(?:[\s.]*\d[\d\s.,:/%e+-]*$|')/i;

/** Text that a spreadsheet shows as text. Controls are escaped, so that a row is one line. */
export function textCell(text: string): string {
  const escaped = printable(text);
  const marked = (autoConverted.test(escaped) ? `'${escaped}` : escaped).replace(formulaStart, "$1'");
  return `"${marked.replaceAll('"', '""')}"`;
}
