import { LatchlogError } from "../../engine/base/errors.js";
import { csvRows } from "./csv.js";
import { jsonRows } from "./json.js";
import type { ColumnSorter, ImportRow } from "./row.js";
import { peek, textOf } from "./text.js";

/** How much text is inspected to detect the format. It is enough for a title, and a header or the first key. */
const headChars = 64 * 1024;

/**
 * Reads keys from CSV, JSON or JSON Lines. The format is detected from the content, because a file name may
 * mislead and a pipe has none.
 */
export async function* fileRows(
  source: AsyncIterable<Buffer>,
  sorter: ColumnSorter,
): AsyncGenerator<ImportRow> {
  const [first, text] = await peek(textOf(source), headChars);
  const head = first.join("");
  if (head.trim() === "") throw new LatchlogError("invalid_file", "the file is empty");
  yield* /^\s*[[{]/.test(head) ? jsonRows(head, text, sorter) : csvRows(head, text, sorter);
}
