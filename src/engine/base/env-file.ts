import { readFileSync, statSync } from "node:fs";
import { hasCode, LatchlogError, messageOf } from "./errors.js";
import { decodeText } from "./text.js";

const maxEnvFileBytes = 1024 * 1024;

/** One `NAME=value`, and where its value, with any quotes, lies in the text. */
export interface EnvAssignment {
  readonly name: string;
  readonly value: string;
  readonly start: number;
  readonly end: number;
}

/**
 * Reads `NAME=value` lines. Names come back in upper case, the last of a repeated name wins, and
 * nothing is expanded. A file that does not exist throws `env_file_missing`.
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
// As in a shell, `#` starts a comment only after a space, so a password may hold one.
const bareValue = /(?!["'“”‘’])(?:(?<!\s)#|[^\s#]|[^\S\r\n]+(?=[^\s#]))*/y;
const restOfLine = /[^\S\r\n]*(?:#[^\r\n]*)?(?:[\r\n]|$)/y;

// Node 20's `util.parseEnv` reads indented comments as names, keeps tabs, joins a line with no `=` to
// the next name and cuts a value at any `#`, all without a word.
export function scanEnv(text: string, path: string): EnvAssignment[] {
  const assignments: EnvAssignment[] = [];
  let offset = 0;

  function take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = offset;
    const match = pattern.exec(text);
    if (match) offset = pattern.lastIndex;
    return match;
  }

  // The line itself is not shown, as it may hold a secret.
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
