import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { parseTime } from "../../engine/base/time.js";
import { pageSchema } from "../../tools/audit/read/page.js";
import { filterSchema } from "../../tools/audit/read/record.js";
import { anchorSchema } from "../../tools/audit/verify/anchor.js";
import { toolLimits } from "../../tools/limits.js";
import { type Route, route } from "../http/route.js";
import type { Backend } from "./backend.js";

const wholeNumber = (description: string): z.ZodType<number | undefined> =>
  z
    .string()
    .regex(/^\d{1,9}$/, "expected a whole number")
    .transform(Number)
    .optional()
    .describe(description);

const time = z
  .string()
  .max(toolLimits.auditFilterChars)
  .optional()
  .describe("Included. Such as 2026-03-01, 2026-03-01T14:30+01:00 or 2h ago; UTC unless it has an offset");

export function auditRoutes(backend: Backend): Route[] {
  return [
    route({
      method: "GET",
      path: "/admin/audit",
      summary: "Find audit entries, newest first",
      access: "admin",
      query: filterSchema.extend({
        since: time,
        until: time,
        limit: wholeNumber(`Entries to a page. Default: 100; at most ${toolLimits.auditPageItems}`),
        offset: wholeNumber("Entries to pass over"),
        after: z.string().optional().describe("The `next` of the page before"),
        waitMs: wholeNumber("How long the index gets to catch up with the log. Default: 2,000"),
      }),
      returns: pageSchema,
      handle: ({ query: { since, until, ...rest } }) =>
        backend.audit().query({ ...rest, since: timeIn(since, "since"), until: timeIn(until, "until") }),
    }),
    route({
      method: "GET",
      path: "/admin/audit/anchor",
      summary: "Have the head of every partition's log signed",
      access: "admin",
      returns: anchorSchema,
      handle: () =>
        backend
          .audit()
          .anchor()
          .catch((error: unknown) => {
            // Report `unavailable` instead of status 400, because a damaged log is not the client's error.
            if (!(error instanceof LatchlogError)) throw error;
            throw new LatchlogError("unavailable", `cannot take an anchor: ${error.message}`);
          }),
    }),
  ];
}

/** Parses a time from the query. An unescaped `+` before a UTC offset arrives as a space, so it is restored first. */
function timeIn(text: string | undefined, name: string): number | undefined {
  if (text === undefined) return undefined;
  return parseTime(text.replace(/(:\d\d(?:[.,]\d+)?) +(\d\d(?::?\d\d)?)$/, "$1+$2"), name, Date.now());
}
