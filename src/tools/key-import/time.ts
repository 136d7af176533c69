import { lastInstant } from "../../engine/base/time.js";
import { invalidCell, isAbsent } from "./cell.js";

/** Parses a time into milliseconds since 1970, or throws an error whose message starts with `name`. */
export type TimeReader = (text: string, name: string) => number;

/** What systems store in place of a null time: a word, zero, MySQL's or Go's zero date, or the last day of all. */
const neverPattern =
  /^(never|forever|no expir(y|ation)|\+?infinity|false|0(\.0+)?|-1|(0000-00-00|0001-01-01|9999-12-31|(12\D31|31\D12)\D9999|\+?\d{5,6}-\d\d-\d\d)([ t][\d:.+z utc-]*)?)$/i;

/** The milliseconds in one unit of a time since 1970, by the number of digits that the time has. */
const unitMsByDigits: Readonly<Record<number, number>> = { 10: 1000, 13: 1, 16: 1e-3, 19: 1e-6 };

/** Go's zero time and the last second of 9999, each in seconds and milliseconds, and the largest 64-bit integer. */
const neverNumbers = [-62_135_596_800, -62_135_596_800_000, 253_402_300_799, 253_402_300_799_000, 2 ** 63];

/** The Julian days, as SQLite counts them, on which 1970 and 2100 begin. */
const [julian1970, julian2100] = [2_440_587.5, 2_488_069.5];

/** Reads an exported time as milliseconds since 1970. It returns undefined for null, and for "never". */
export function timeOf(value: unknown, column: string, readTime: TimeReader): number | undefined {
  if (isAbsent(value)) return undefined;
  if (typeof value === "object") throw invalidCell(column, "is not a date");
  const text = String(value);
  if (neverPattern.test(text)) return undefined;
  if (/^-infinity$/i.test(text)) return 0;
  const standard = standardised(text);
  if (/^-?\d+(\.\d+)?$|^\d[.,]\d+e\+?\d+$/i.test(standard)) return numericTime(standard, column);
  // Do not let `readTime` quote text that is long enough to be a secret.
  if (/[\w-]{20}/.test(standard)) throw invalidCell(column, "is not a date");
  return readTime(standard, column);
}

/** Rewrites the forms that programs print and people do not type. */
function standardised(text: string): string {
  return (
    text
      // 20260314093000 and 20260314T093000Z
      .replace(/^((?:19|20)\d\d)(\d\d)(\d\d)T?(\d\d)(\d\d)(\d\d)(Z?)$/, "$1-$2-$3 $4:$5:$6$7")
      .replace(/^((?:19|20)\d\d)(\d\d)(\d\d)$/, "$1-$2-$3")
      // JavaScript and Go name the zone after its offset.
      .replace(/([+-]\d{4}) (\([\w ]{1,60}\)|[A-Z]{3,5})$/, "$1")
      // PostgreSQL's traditional style has the year after the time of day.
      .replace(/^(\w{3} \w+ +\w+) ([\d:.]+) (\d{4})\b/, "$1 $3 $2")
  );
}

function numericTime(text: string, column: string): number | undefined {
  if (/^\d[.,]\d{1,8}e/i.test(text)) {
    throw invalidCell(column, "a spreadsheet has rounded this number; export the column as text");
  }
  const number = Number(text.replace(",", "."));
  if (neverNumbers.includes(number) || (number >= lastInstant && number < lastInstant + 86_400_000))
    return undefined;
  if (number >= julian1970 && number < julian2100) return Math.round((number - julian1970) * 86_400_000);
  const unitMs = number > 0 ? unitMsByDigits[String(Math.floor(number)).length] : undefined;
  // Round to a microsecond first, because the product may fall just short of a whole millisecond.
  if (unitMs !== undefined) return Math.floor(number * unitMs + 0.0005);
  const problem = "is not a time since 1970, and could be a lifetime or a spreadsheet's day number";
  throw invalidCell(column, `${problem}; export the column as dates`);
}
