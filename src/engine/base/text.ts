import { LatchlogError, messageOf } from "./errors.js";

type Encoding = "utf-8" | "utf-16le" | "utf-16be";

/**
 * Turns a file's bytes into text: UTF-8 or UTF-16, with or without a byte-order mark. A legacy code
 * page is refused, since the bytes do not say which one it is. `name` is what messages call the file.
 */
export function decodeText(bytes: Uint8Array, name: string): string {
  const encoding = encodingOf(bytes);
  const text = decodeStrictly(bytes, encoding);
  if (text === undefined) {
    const line = firstBadLine(bytes, encoding);
    throw new LatchlogError(
      "invalid_encoding",
      `${name} is not valid ${encoding.toUpperCase()} at line ${line}. Save it as UTF-8.`,
    );
  }
  if (text.includes("\0")) {
    throw new LatchlogError(
      "invalid_encoding",
      `${name} holds NUL characters, so it is binary or UTF-32. Save it as UTF-8 text.`,
    );
  }
  // The decoder drops one mark; a tool that did not know the file had one may have added another.
  return text.replace(/^\uFEFF+/, "");
}

export function encodingOf([first, second]: Uint8Array): Encoding {
  if (first === 0xff && second === 0xfe) return "utf-16le";
  if (first === 0xfe && second === 0xff) return "utf-16be";
  // With no mark, the zero half of a leading ASCII character gives UTF-16 away.
  if (first && second === 0) return "utf-16le";
  if (first === 0 && second) return "utf-16be";
  return "utf-8";
}

function decodeStrictly(bytes: Uint8Array, encoding: Encoding): string | undefined {
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

function firstBadLine(bytes: Uint8Array, encoding: Encoding): number {
  const text = new TextDecoder(encoding).decode(bytes);
  return text.slice(0, text.indexOf("\uFFFD")).split(/\r\n?|\n/).length;
}

/** Parses JSON that a person wrote, and says where it is wrong. */
export function parseJson(text: string, name: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    // The parser's own message quotes the text, which may hold a secret.
    const at = /position (\d+)/.exec(messageOf(error))?.[1];
    const lines = text.slice(0, Number(at)).split(/\r\n?|\n/);
    const where = at ? `, at line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}` : "";
    const problem = text.trim() === "" ? "is empty" : `is not JSON${where}`;
    throw new LatchlogError("invalid_json", `${name} ${problem}; expected something like '{"name": "ci"}'`);
  }
}
