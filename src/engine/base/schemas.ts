import { z } from "zod";
import { LatchlogError, quote } from "./errors.js";
import { pathStep } from "./json.js";
import { limits } from "./limits.js";
import { lastInstant } from "./time.js";

/** A SHA-256 digest. Either letter case is taken; lower case is kept. */
export const sha256Hex = z
  .string()
  .regex(/^[0-9a-fA-F]{64}$/, "expected a SHA-256 digest as 64 hex digits")
  .toLowerCase();

/** A moment, in milliseconds since 1970. */
export const instant = z.int().min(0).max(lastInstant);

/** Early in 1978. Every moment up to the year 9999 is a smaller number than this if it is given in seconds. */
export const earliestInstant = lastInstant / 1000 + 86_400;

/** Whether the number, read as seconds, is a moment after 1973. A smaller one is long past in either unit. */
export function looksLikeSeconds(at: number): boolean {
  return at >= 1e8 && at < earliestInstant;
}

/** Milliseconds since 1970, or ISO 8601 with an offset. A number that `isSeconds` picks out is refused. */
function instantUnless(isSeconds: (at: number) => boolean): z.ZodType<number, number | string> {
  return z.union(
    [
      instant.refine((at) => !isSeconds(at), "looks like seconds; expected milliseconds"),
      z.iso.datetime({ offset: true }).transform(Date.parse).pipe(instant),
    ],
    { error: "expected milliseconds since 1970, or an ISO 8601 time with an offset" },
  );
}

/** A moment as a caller may write it. Seconds would read as long past, so they are refused. */
export const instantInput = instantUnless(looksLikeSeconds);

/** The end of something that is still in use. Any number before 2001 is a mistake, such as a lifetime of 3600. */
export const expiryInput = instantUnless((at) => at < 1e12);

/** A name that is safe as a subject token and in a stream's name, on any file system. */
export const slug = z
  .string()
  .regex(/^[a-z][a-z0-9-]{0,31}$/, "expected up to 32 lower-case letters, digits and hyphens");

/** A caller's name, which is a subject token. Names that begin otherwise are Latchlog's own. */
export const callerName = z
  .string()
  .regex(/^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$/, "expected up to 64 letters, digits, hyphens and underscores");

const maxIssuesShown = 3;

/** Names each bad field and what it should be. Values are left out: one may be a secret. */
export function describeIssues(error: z.ZodError, root: string): string {
  const described = error.issues.slice(0, maxIssuesShown).map((issue) => {
    const path = issue.path.reduce<string>((text, step) => `${text}${pathStep(step)}`, root);
    const problem =
      issue.code === "unrecognized_keys"
        ? `unknown field ${issue.keys.slice(0, maxIssuesShown).map(quote).join(", ")}`
        : issue.message.replace(/^Invalid input: /, "");
    return path === "" ? problem : `${path.replace(/^\./, "")}: ${problem}`;
  });
  const more = error.issues.length - maxIssuesShown;
  return described.join("; ") + (more > 0 ? `; and ${more} more` : "");
}

export function parseOrThrow<T>(schema: z.ZodType<T>, value: unknown, root: string, code: string): T {
  const parsed = schema.safeParse(value);
  if (!parsed.success) throw new LatchlogError(code, describeIssues(parsed.error, root));
  return parsed.data;
}

export function checkTimeout(timeoutMs: number): number {
  if (timeoutMs > 0 && timeoutMs <= limits.deadlineMs) return timeoutMs;
  throw new LatchlogError(
    "invalid_option",
    `timeoutMs: expected more than 0, and at most ${limits.deadlineMs}`,
  );
}
