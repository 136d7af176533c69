import { LatchlogError, quote } from "../../engine/base/errors.js";
import { parseTime as parseTimeAt, secondsIn } from "../../engine/base/time.js";

export { secondsIn };

/** Parses a time that was typed on the command line. A relative time, such as `2h ago`, counts from `now`. */
export function parseTime(text: string, name: string, now = Date.now()): number {
  return parseTimeAt(text, name, now);
}

/** Parses a duration such as `15m`. `name` identifies the value in the error message, for example `--overlap`. */
export function parseSeconds(text: string, name: string): number {
  const seconds = secondsIn(text);
  if (seconds !== undefined) return seconds;
  throw new LatchlogError("invalid_option", `${name}: ${quote(text)} is not like 90s, 15m, 12h, 30d or 2w`);
}

/** Parses `--overlap`, which also accepts a plain `0`. */
export function parseOverlap(text: string): number {
  return text === "0" ? 0 : parseSeconds(text, "--overlap");
}

/** Parses the time in an optional flag. */
export function timeOf(text: string | undefined, flag: string): number | undefined {
  return text === undefined ? undefined : parseTime(text, flag);
}

export function formatTime(time: number): string;
export function formatTime(time: number | null | undefined): string | undefined;
export function formatTime(time: number | null | undefined): string | undefined {
  return typeof time === "number" ? new Date(time).toISOString() : undefined;
}
