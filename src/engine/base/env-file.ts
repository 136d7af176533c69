import { readFileSync, statSync } from "node:fs";
import { hasCode, LatchlogError, messageOf } from "./errors.js";
import { decodeText } from "./text.js";

const maxEnvFileBytes = 1024 * 1024;

/** One `NAME=value` pair. `start` and `end` are the offsets of the value in the text, including any quotes. */
export interface EnvAssignment {
  readonly name: string;
  readonly value: string;
  readonly start: number;
  readonly end: number;
}

/**
 * Reads a file of `NAME=value` lines. Names are converted to upper case, and variables are not expanded. If a
 * name is repeated, its last value is used. Throws `env_file_missing` if the file does not exist.
 */
export function readEnvFile(path: string): Record<string, string> {
  return Object.fromEntries(scanEnv(readEnvText(path), path).map(({ name, value }) => [name, value]));
}

export function readEnvText(path: string): string {
  return decodeText(readBytes(path), path);
}

function readBytes(path: string): Uint8Array {
  try {
    if (statSync(path).size > maxEnvFileBytes) throw new Error(`it is over ${maxEnvFileBytes} bytes`);
    return readFileSync(path);
  } catch (cause) {
    if (hasCode(cause, "ENOENT")) throw new LatchlogError("env_file_missing", `${path} does not exist.`);
    throw new LatchlogError("env_file_unreadable", `Cannot read ${path}: ${messageOf(cause)}.`, { cause });
  }
}

const blanksAndComments = /(?:\s+|#[^\r\n]*)*/y;
const nameAndEquals = /(?:export[^\S\r\n]+)?([a-z_][\w.-]*)[^\S\r\n]*=[^\S\r\n]*/iy;
const quotedValue = /"((?:[^"\\]|\\.)*)"|'([^']*)'/sy;
// As in a shell, `#` starts a comment only after a space. A password can therefore contain `#`.
const bareValue = /(?!["'“”‘’])(?:(?<!\s)#|[^\s#]|[^\S\r\n]+(?=[^\s#]))*/y;
const restOfLine = /[^\S\r\n]*(?:#[^\r\n]*)?(?:[\r\n]|$)/y;

/**
 * Parses the text of an env file. Node 20's `util.parseEnv` is not used, because it silently misreads files. It
 * reads indented comments as names, keeps tabs, joins a line without `=` to the next name, and cuts a value at
 * any `#`.
 */
export function scanEnv(text: string, path: string): EnvAssignment[] {
  const assignments: EnvAssignment[] = [];
  let offset = 0;

  function take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = offset;
    const match = pattern.exec(text);
    if (match) offset = pattern.lastIndex;
    return match;
  }

  // The message omits the line's text, because that may contain a secret.
  function syntaxError(what: string): LatchlogError {
    const line = text.slice(0, offset).split(/\r\n?|\n/).length;
    return new LatchlogError("env_file_invalid", `Line ${line} of ${path} ${what}.`);
  }

  for (take(blanksAndComments); offset < text.length; take(blanksAndComments)) {
    const name = take(nameAndEquals)?.[1]?.toUpperCase();
    if (name === undefined) throw syntaxError("is not NAME=value. Correct it, or start it with # to skip it");
    const start = offset;
    const match = take(quotedValue) ?? take(bareValue);
    if (!match) throw syntaxError(`has an unclosed or curly quote in ${name}. Use a pair of straight quotes`);
    const end = offset;
    if (!take(restOfLine))
      throw syntaxError(`has text after the closing quote of ${name}. Quote the whole value`);
    const [whole, doubleQuoted, singleQuoted] = match;
    const value = doubleQuoted?.replace(/\\(["\\$`])/g, "$1") ?? singleQuoted ?? whole;
    assignments.push({ name, value, start, end });
  }
  return assignments;
}
