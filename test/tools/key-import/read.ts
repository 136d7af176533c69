import { Readable } from "node:stream";
import { parseTime } from "../../../src/cli/shared/time.js";
import { fileRows } from "../../../src/tools/key-import/file.js";
import { keyOf } from "../../../src/tools/key-import/key.js";
import { ColumnSorter } from "../../../src/tools/key-import/row.js";

/** Returns each row's key or `where: problem`, followed by the message of any error that ended the read. */
export async function read(
  content: string | Buffer,
  { pieceBytes = 7, ignored = [], renamed = {}, separator = undefined } = {},
) {
  const bytes = Buffer.from(content);
  const pieces = Array.from({ length: Math.ceil(bytes.length / pieceBytes) }, (_, i) =>
    bytes.subarray(i * pieceBytes, (i + 1) * pieceBytes),
  );
  const found = [];
  try {
    const sorter = new ColumnSorter(ignored, renamed);
    for await (const { where, fields, problem } of fileRows(Readable.from(pieces), sorter)) {
      try {
        found.push(problem ? `${where}: ${problem}` : keyOf(sorter.sort(fields), parseTime, separator));
      } catch (error) {
        found.push(`${where}: ${error.message}`);
      }
    }
  } catch (error) {
    found.push(error.message);
  }
  return found;
}
