import { LatchlogError, quote } from "../../engine/base/errors.js";
import { parseTime, secondsIn } from "../../engine/base/time.js";

export { parseTime, secondsIn };

/** `name` is what the message calls the value, such as `--overlap`. */
export function parseSeconds(text: string, name: string): number {
  const seconds = secondsIn(text);
  if (seconds !== undefined) return seconds;
  throw new LatchlogError("invalid_option", `${name}: ${quote(text)} is not like 90s, 15m, 12h, 30d or 2w`);
}

/** An overlap may be none at all. */
export function parseOverlap(text: string): number {
  return text === "0" ? 0 : parseSeconds(text, "--overlap");
}

/** The time in a flag, if the flag was given. */
export function timeOf(text: string | undefined, flag: string): number | undefined {
  return text === undefined ? undefined : parseTime(text, flag);
}

export function formatTime(time: number): string;
export function formatTime(time: number | null | undefined): string | undefined;
export function formatTime(time: number | null | undefined): string | undefined {
  return typeof time === "number" ? new Date(time).toISOString() : undefined;
}
