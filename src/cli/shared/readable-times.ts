import { isRecord } from "../../engine/base/json.js";
import { formatTime } from "./time.js";

/** The names of the fields that hold a moment, such as `expiresAt` and `pausedUntil`. */
const momentName = /^(at|time|until)$|[a-z\d](At|Until)$/;
/** From 1973 to 9999. A number outside this range is probably not in milliseconds, so it is left as it is. */
const [earliestMs, latestMs] = [1e11, Date.UTC(10_000, 0) - 1];

/** Copies a value for display, with each moment in it, at any depth, as a date and time. */
export function withReadableTimes(value: unknown, name = ""): unknown {
  if (Array.isArray(value)) return value.map((item) => withReadableTimes(item));
  if (isRecord(value)) return readableFields(value);
  const isMoment = typeof value === "number" && value >= earliestMs && value <= latestMs;
  return isMoment && momentName.test(name) ? formatTime(value) : value;
}

export function readableFields(value: object): object {
  return Object.fromEntries(
    Object.entries(value).map(([name, each]) => [name, withReadableTimes(each, name)]),
  );
}
