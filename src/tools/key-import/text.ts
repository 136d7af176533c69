import { LatchlogError } from "../../engine/base/errors.js";
import { encodingOf } from "../../engine/base/text.js";

/** A ZIP file, which is what a workbook is; an older workbook; gzip. */
const archiveSignatures = ["504b0304", "d0cf11e0", "1f8b08"];

/**
 * A stream's text, with `\n` for every kind of line end. As for `decodeText`, it is UTF-8 or UTF-16, and a
 * legacy code page is refused, since the bytes do not say which one it is.
 */
export async function* textOf(source: AsyncIterable<Buffer>): AsyncGenerator<string> {
  const [first, chunks] = await peek(source, 4);
  const start = Buffer.concat(first);
  if (archiveSignatures.some((signature) => start.toString("hex", 0, 4).startsWith(signature))) {
    throw new LatchlogError("invalid_file", "this is a workbook or an archive; save it as CSV, or unpack it");
  }
  const encoding = encodingOf(start);
  const strict = new TextDecoder(encoding, { fatal: true });
  // It keeps step with the other, to show where that one failed.
  const lenient = new TextDecoder(encoding);
  let [line, previous] = [1, ""];

  function decode(chunk: Buffer | undefined): string {
    const stream = chunk !== undefined;
    const raw = lenient.decode(chunk, { stream });
    const skipped = previous === "" ? /^\uFEFF+/ : previous.endsWith("\r") ? /^\n/ : /^/;
    const text = raw.replace(skipped, "").replace(/\r\n?/g, "\n");
    const fault = (mark: string, what: string): LatchlogError => {
      const at = line + countLines(text.slice(0, text.indexOf(mark)));
      return new LatchlogError("invalid_encoding", `line ${at}: ${what}; save the file as UTF-8`);
    };
    try {
      strict.decode(chunk, { stream });
    } catch {
      throw fault("\uFFFD", `is not valid ${encoding.toUpperCase()}`);
    }
    if (text.includes("\0")) throw fault("\0", "holds NUL characters, so it is binary or UTF-32");
    line += countLines(text);
    previous = raw || previous;
    return text;
  }

  for await (const chunk of chunks) yield decode(chunk);
  yield decode(undefined);
}

export function countLines(text: string): number {
  let count = 0;
  for (let at = text.indexOf("\n"); at !== -1; at = text.indexOf("\n", at + 1)) count++;
  return count;
}

/** The first pieces, of `length` or more in all unless the source ends sooner; and the whole source. */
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
