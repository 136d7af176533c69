import { TextDecoder } from "node:util";
import { LatchlogError, messageOf } from "./errors.js";

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

/** Unless `kind` is `valid`, `text` holds only what comes before the first bad character. */
interface Decoded {
  readonly kind: "valid" | "malformed" | "nul";
  readonly text: string;
}

/**
 * Decodes UTF-8 or UTF-16, with or without a byte-order mark, in one chunk or several. It reports a legacy code
 * page as malformed, because the bytes do not say which code page they are in.
 */
export class StrictDecoder {
  readonly encoding: Encoding;
  private readonly strict: TextDecoder;
  /** Receives the same chunks as `strict`. Its replacement character shows where `strict` failed. */
  private lenient: TextDecoder | undefined;
  private isAtStart = true;

  /** The encoding is detected from the first two bytes of the input. */
  constructor(firstBytes: Uint8Array) {
    this.encoding = encodingOf(firstBytes);
    this.strict = new TextDecoder(this.encoding, { fatal: true });
  }

  /** Set `stream` if more chunks follow. */
  decode(chunk: Uint8Array | undefined, options: { stream: boolean }): Decoded {
    let text: string;
    try {
      text = this.strict.decode(chunk, options);
    } catch {
      return { kind: "malformed", text: textBefore("\uFFFD", this.decodeLeniently(chunk, options)) };
    }
    if (options.stream) this.decodeLeniently(chunk, options);
    if (text.includes("\0")) return { kind: "nul", text: textBefore("\0", text) };
    // TextDecoder drops one byte-order mark, but a tool that did not notice that mark may have added another.
    if (this.isAtStart) text = text.replace(/^\uFEFF+/, "");
    this.isAtStart &&= text === "";
    return { kind: "valid", text };
  }

  private decodeLeniently(chunk: Uint8Array | undefined, options: { stream: boolean }): string {
    this.lenient ??= new TextDecoder(this.encoding);
    return this.lenient.decode(chunk, options);
  }
}

/** Decodes a whole file with a `StrictDecoder`. `name` is what error messages call the file. */
export function decodeText(bytes: Uint8Array, name: string): string {
  const decoder = new StrictDecoder(bytes);
  const { kind, text } = decoder.decode(bytes, { stream: false });
  if (kind === "valid") return text;
  const problem =
    kind === "malformed"
      ? `is not valid ${decoder.encoding.toUpperCase()} at line ${linesOf(text).length}. Save it as UTF-8.`
      : "holds NUL characters, so it is binary or UTF-32. Save it as UTF-8 text.";
  throw new LatchlogError("invalid_encoding", `${name} ${problem}`);
}

export function encodingOf([first, second]: Uint8Array): Encoding {
  if (first === 0xff && second === 0xfe) return "utf-16le";
  if (first === 0xfe && second === 0xff) return "utf-16be";
  // Without a byte-order mark, detect UTF-16 by the zero byte in a leading ASCII character.
  if (first && second === 0) return "utf-16le";
  if (first === 0 && second) return "utf-16be";
  return "utf-8";
}

function textBefore(char: string, text: string): string {
  return text.slice(0, text.indexOf(char));
}

function linesOf(text: string): string[] {
  return text.split(/\r\n?|\n/);
}

/** Parses JSON that a person wrote. The error gives the line and column of the mistake. */
export function parseJson(text: string, name: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    // Do not pass on the parser's message. It quotes the text, which may hold a secret.
    const at = /position (\d+)/.exec(messageOf(error))?.[1];
    const lines = linesOf(text.slice(0, Number(at)));
    const where = at ? `, at line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}` : "";
    const problem = text.trim() === "" ? "is empty" : `is not JSON${where}`;
    throw new LatchlogError("invalid_json", `${name} ${problem}; expected something like '{"name": "ci"}'`);
  }
}
