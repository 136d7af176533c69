import { createReadStream } from "node:fs";
import type { Readable } from "node:stream";
import { LatchlogError, messageOf } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { decodeText, parseJson } from "../../engine/base/text.js";

/** Enough bytes for the largest command, when it is indented and in UTF-16. */
const maxJsonBytes = 16 * limits.commandBytes;

/** Parses a flag's value as JSON. The value is the JSON itself, `@path` for a file, or `-` for standard input. */
export async function readJson(value: string, flag: string): Promise<unknown> {
  if (value === "-") return readJsonFile(value);
  return value.startsWith("@") ? readJsonFile(value.slice(1)) : parseJson(value, flag);
}

/** Reads a JSON file, or standard input if the path is `-`. */
export async function readJsonFile(path: string): Promise<unknown> {
  const [source, name] = path === "-" ? [process.stdin, "standard input"] : [createReadStream(path), path];
  return parseJson(await readText(source, name), name);
}

export async function readText(source: Readable, name: string): Promise<string> {
  return decodeText(await readBytes(source, name, maxJsonBytes), name);
}

export async function readBytes(source: Readable, name: string, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const chunk of source) {
      bytes += chunk.length;
      if (bytes > maxBytes) break;
      chunks.push(chunk);
    }
  } catch (cause) {
    throw new LatchlogError("invalid_option", `cannot read ${name}: ${messageOf(cause)}`, { cause });
  }
  if (bytes > maxBytes) throw new LatchlogError("too_large", `${name} is over ${maxBytes} bytes`);
  return Buffer.concat(chunks);
}
