import { LatchlogError, quote } from "./errors.js";

const unitSeconds = { second: 1, minute: 60, hour: 3600, day: 86_400, week: 604_800 };
const months = "january february march april may june july august september october november december".split(
  " ",
);
export const lastInstant = Date.UTC(9999, 11, 31);
const examples = "write it like 2026-03-01, 2026-03-01T14:30:00+01:00 or '2h ago'";

const clockPattern = String.raw`(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?([ap]m)?`;
const zonePattern = String.raw`(?:z|utc|gmt)?(?:([+-])(\d\d)(?::?(\d\d))?)?`;
const timeOfDay = new RegExp(`(?:t| |, | at )${clockPattern} ?${zonePattern}$`);

/**
 * Parses a duration such as `90s`, `15m`, `12h`, `30d`, `2w` or `30 days` into seconds. Returns undefined for any
 * other text.
 */
export function secondsIn(text: string): number | undefined {
  // Reject a capital M, because it could mean months or minutes.
  if (/\d\s*M\s*$/.test(text)) return undefined;
  const [, count, unit = ""] = /^(\d{1,9})\s*([a-z]+)$/.exec(text.trim().toLowerCase()) ?? [];
  const spellings = (name: string): string[] => [name.charAt(0), name.slice(0, 3), name, `${name}s`];
  const found = Object.entries(unitSeconds).find(([name]) => spellings(name).includes(unit));
  return found && Number(count) * found[1];
}

/**
 * Parses a time that a person typed, and returns milliseconds since 1970. A time with no offset is in UTC, like
 * every time that Latchlog prints. Ambiguous text is rejected. `name` identifies the input in error messages.
 */
export function parseTime(text: string, name: string, now: number): number {
  const fail: Fail = (problem) => {
    throw new LatchlogError("invalid_time", `${name}: ${quote(text)} ${problem}; ${examples}`);
  };
  const time = readTime(text.trim().replace(/\s+/g, " "), now, fail);
  return time >= 0 && time <= lastInstant ? time : fail("is not between 1970 and 9999");
}

/** Throws `invalid_time`, with a message that says what is wrong with the text. */
type Fail = (problem: string) => never;

function readTime(typed: string, now: number, fail: Fail): number {
  const text = typed.toLowerCase();
  if (text === "now") return now;
  if (/^\d{13}$/.test(text)) return Number(text);
  if (/^\d{10}$/.test(text)) return Number(text) * 1000;
  const ago = secondsIn(/^(.*) ago$/i.exec(typed)?.[1] ?? "");
  if (ago !== undefined) return now - ago * 1000;
  const ahead = secondsIn(/^in (.*)$/i.exec(typed)?.[1] ?? "");
  if (ahead !== undefined) return now + ahead * 1000;
  if (secondsIn(typed) !== undefined) fail(`could be past or future ('${text} ago' or 'in ${text}')`);

  const time = timeOfDay.exec(text);
  const day = readDay(text.slice(0, time?.index), now, fail);
  return time === null ? day : day + (readClock(time) ?? fail("has no such time of day"));
}

function readDay(text: string, now: number, fail: Fail): number {
  const dayMs = unitSeconds.day * 1000;
  const daysAway = ["yesterday", "today", "tomorrow"].indexOf(text);
  if (daysAway !== -1) return now - (now % dayMs) + (daysAway - 1) * dayMs;

  const parts = text.replace(/^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? /, "").split(/[-/., ]+/);
  const [a = "", b = "", c = ""] = parts;
  if (parts.length !== 3) {
    fail(/:\d\d ?[a-z]{3,5}$/.test(text) ? "names a zone, where it needs an offset" : "is not a date");
  }
  if (/^\d{4}$/.test(a)) return dayOf(a, b, c, fail);
  if (!/^\d{4}$/.test(c)) fail("needs a year of four digits");
  if (/^[a-z]/.test(b) || Number(a) > 12) return dayOf(c, b, a, fail);
  if (/^[a-z]/.test(a) || Number(b) > 12 || Number(a) === Number(b)) return dayOf(c, a, b, fail);
  return fail("could have the day or the month first");
}

function dayOf(year: string, monthText: string, dayText: string, fail: Fail): number {
  const month = /^\d\d?$/.test(monthText)
    ? Number(monthText) - 1
    : months.findIndex((name) => monthText.length >= 3 && name.startsWith(monthText));
  const day = Number(/^(\d\d?)(st|nd|rd|th)?$/.exec(dayText)?.[1]);
  const date = new Date(new Date(0).setUTCFullYear(Number(year), month, day));
  return date.getUTCMonth() === month && date.getUTCDate() === day ? date.getTime() : fail("has no such day");
}

function readClock(match: RegExpExecArray): number | undefined {
  const [, h, m, s = "0", fraction = "", half, sign, offsetH = "0", offsetM = "0"] = match;
  const [hour, minute, second] = [Number(h), Number(m), Number(s)];
  if (half ? hour < 1 || hour > 12 : hour > 23) return undefined;
  if (minute > 59 || second > 59 || Number(offsetH) > 14 || Number(offsetM) > 59) return undefined;
  const hours = half ? (hour % 12) + (half === "pm" ? 12 : 0) : hour;
  const offset = (sign === "-" ? -1 : 1) * (Number(offsetH) * 60 + Number(offsetM));
  return ((hours * 60 + minute - offset) * 60 + second) * 1000 + Number(fraction.padEnd(3, "0").slice(0, 3));
}
