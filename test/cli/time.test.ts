import fc from "fast-check";
import { expect, test } from "vitest";
import { formatTime, parseTime, secondsIn } from "../../src/cli/shared/time.js";

const now = Date.parse("2026-03-20T10:00:00Z");
const read = (text: string) => formatTime(parseTime(text, "--at", now));

test.each([
  ["2026-03-01", "2026-03-01T00:00Z"],
  [" 2026/3/1 ", "2026-03-01T00:00Z"],
  ["2026-03-01T14:30", "2026-03-01T14:30Z"],
  ["2026-03-01t14:30:15,5z", "2026-03-01T14:30:15.500Z"],
  ["2026-03-01 14:30:15.123456 UTC", "2026-03-01T14:30:15.123Z"],
  ["2026-03-01T14:30+01:00", "2026-03-01T13:30Z"],
  ["2026-03-01 14:30 -0530", "2026-03-01T20:00Z"],
  ["Sun, 01 Mar 2026 14:30:00 GMT", "2026-03-01T14:30Z"],
  ["March 1st, 2026 at 2:30 PM", "2026-03-01T14:30Z"],
  ["1-Mar-2026 12:05am", "2026-03-01T00:05Z"],
  ["31.01.2026", "2026-01-31T00:00Z"],
  ["1/31/2026", "2026-01-31T00:00Z"],
  ["3/3/2026", "2026-03-03T00:00Z"],
  ["2024-02-29", "2024-02-29T00:00Z"],
  ["1772375400", "2026-03-01T14:30Z"],
  ["1772375400000", "2026-03-01T14:30Z"],
  ["Now", "2026-03-20T10:00Z"],
  ["yesterday 09:15", "2026-03-19T09:15Z"],
  ["2h ago", "2026-03-20T08:00Z"],
  ["90 minutes ago", "2026-03-20T08:30Z"],
  ["in 2 days", "2026-03-22T10:00Z"],
])("%j is %s", (text, iso) => expect(read(text)).toBe(new Date(iso).toISOString()));

test.each([
  ["01/02/2026", "day or the month first"],
  ["1/31/26", "four digits"],
  ["2026-02-29", "no such day"],
  ["2026-13-01", "no such day"],
  ["2026-03-01T24:00", "no such time"],
  ["2026-03-01 13:00 pm", "no such time"],
  ["2026-03-01T10:00+25:00", "no such time"],
  ["2026-03-01 10:00 CST", "needs an offset"],
  ["2h", "past or future"],
  ["3M ago", "not a date"],
  ["20260301", "not a date"],
  ["2026", "not a date"],
  ["14:30", "not a date"],
  ["", "not a date"],
  ["1969-12-31", "between 1970"],
  ["0026-03-01", "between 1970"],
])("%j is refused: %s", (text, why) => expect(() => read(text)).toThrow(new RegExp(`^--at: .*${why}`)));

test("every printed time can be parsed back", () => {
  const times = fc.integer({ min: 0, max: Date.UTC(9999, 0) });
  fc.assert(
    fc.property(times, (time) => parseTime(formatTime(time), "--at") === time),
    { seed: 1 },
  );
});

test("a duration needs an unambiguous unit", () => {
  expect(["90s", "15m", "12H", "30 days", "2w"].map(secondsIn)).toEqual([
    90, 900, 43_200, 2_592_000, 1_209_600,
  ]);
  for (const text of ["30", "1M", "500ms", "1 month", "1.5h", "-1d"])
    expect(secondsIn(text), text).toBeUndefined();
});
