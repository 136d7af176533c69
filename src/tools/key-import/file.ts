import { LatchlogError } from "../../engine/base/errors.js";
import { csvRows } from "./csv.js";
import { jsonRows } from "./json.js";
import type { ImportRow } from "./row.js";
import { peek, textOf } from "./text.js";

/** Room for a title, and a header or a first key. */
const headChars = 64 * 1024;

/** The keys in CSV, JSON or JSON Lines. The content says which, since a name may not, and a pipe has none. */
export async function* fileRows(source: AsyncIterable<Buffer>): AsyncGenerator<ImportRow> {
  const [first, text] = await peek(textOf(source), headChars);
  const head = first.join("");
  if (head.trim() === "") throw new LatchlogError("invalid_file", "the file is empty");
  yield* /^\s*[[{]/.test(head) ? jsonRows(head, text) : csvRows(head, text);
}
