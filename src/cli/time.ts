import { LatchlogError, quote } from "../model/errors.js";
import { secondsIn } from "../model/time.js";

export { parseTime, secondsIn } from "../model/time.js";

/** `name` is what the message calls the value, such as `--overlap`. */
export function parseSeconds(text: string, name: string): number {
  const seconds = secondsIn(text);
  if (seconds !== undefined) return seconds;
  throw new LatchlogError("invalid_option", `${name}: ${quote(text)} is not like 90s, 15m, 12h, 30d or 2w`);
}

export function formatTime(time: number): string;
export function formatTime(time: number | null | undefined): string | undefined;
export function formatTime(time: number | null | undefined): string | undefined {
  return typeof time === "number" ? new Date(time).toISOString() : undefined;
}
