import { LatchlogError } from "../../engine/base/errors.js";
import { StrictDecoder } from "../../engine/base/text.js";

/** The magic numbers of ZIP (which includes .xlsx workbooks), older .xls workbooks and gzip. */
const archiveSignatures = ["504b0304", "d0cf11e0", "1f8b08"];

/** Decodes a stream with a `StrictDecoder`, and converts every line ending to `\n`. */
export async function* textOf(source: AsyncIterable<Buffer>): AsyncGenerator<string> {
  const [first, chunks] = await peek(source, 4);
  const start = Buffer.concat(first);
  if (archiveSignatures.some((signature) => start.toString("hex", 0, 4).startsWith(signature))) {
    throw new LatchlogError("invalid_file", "this is a workbook or an archive; save it as CSV, or unpack it");
  }
  const decoder = new StrictDecoder(start);
  let [line, endedWithCr] = [1, false];

  function decode(chunk: Buffer | undefined): string {
    const { kind, text: raw } = decoder.decode(chunk, { stream: chunk !== undefined });
    // A CRLF may be split between two chunks.
    const text = (endedWithCr ? raw.replace(/^\n/, "") : raw).replace(/\r\n?/g, "\n");
    if (raw !== "") endedWithCr = raw.endsWith("\r");
    line += countLines(text);
    if (kind === "valid") return text;
    const problem =
      kind === "malformed"
        ? `is not valid ${decoder.encoding.toUpperCase()}`
        : "holds NUL characters, so it is binary or UTF-32";
    throw new LatchlogError("invalid_encoding", `line ${line}: ${problem}; save the file as UTF-8`);
  }

  for await (const chunk of chunks) yield decode(chunk);
  yield decode(undefined);
}

export function countLines(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at !== -1; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

/**
 * Reads pieces until their total length reaches `length` or the source ends. Returns those pieces, and an
 * iterable of the whole source that includes them.
 */
export async function peek<Piece extends { length: number }>(
  source: AsyncIterable<Piece>,
  length: number,
): Promise<[first: Piece[], whole: AsyncIterable<Piece>]> {
  const iterator = source[Symbol.asyncIterator]();
  const first: Piece[] = [];
  for (let seen = 0; seen < length; ) {
    const { done, value } = await iterator.next();
    if (done) break;
    first.push(value);
    seen += value.length;
  }
  async function* whole(): AsyncGenerator<Piece> {
    yield* first;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [first, whole()];
}
