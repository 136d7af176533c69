import { z } from "zod";
import { LatchlogError, quote } from "./errors.js";
import { pathStep } from "./json.js";
import { limits } from "./limits.js";
import { lastInstant } from "./time.js";

/** A SHA-256 digest in hex. Upper case is accepted, and converted to lower case. */
export const sha256Hex = z
  .string()
  .regex(/^[0-9a-fA-F]{64}$/, "expected a SHA-256 digest as 64 hex digits")
  .toLowerCase();

/** A time, in milliseconds since 1970. */
export const instant = z.int().min(0).max(lastInstant);

/**
 * The boundary between times in seconds and times in milliseconds. Every time up to the year 9999 is below this
 * number when given in seconds. Read as milliseconds, the number is early in 1978.
 */
export const earliestInstant = lastInstant / 1000 + 86_400;

/**
 * Whether a time appears to be in seconds. Times before 1973 do not count, as they are long past in either unit.
 */
export function looksLikeSeconds(at: number): boolean {
  return at >= 1e8 && at < earliestInstant;
}

/** Accepts milliseconds since 1970, or ISO 8601 with an offset. Rejects a number for which `isSeconds` is true. */
function instantUnless(isSeconds: (at: number) => boolean): z.ZodType<number, number | string> {
  return z.union(
    [
      instant.refine((at) => !isSeconds(at), "looks like seconds; expected milliseconds"),
      z.iso.datetime({ offset: true }).transform(Date.parse).pipe(instant),
    ],
    { error: "expected milliseconds since 1970, or an ISO 8601 time with an offset" },
  );
}

/** A time in a caller's input. Seconds are rejected, because they would be misread as a time long ago. */
export const instantInput = instantUnless(looksLikeSeconds);

/**
 * An expiry time in a caller's input. A number that means a time before 2001 is rejected as a mistake. For
 * example, 3600 is probably a lifetime.
 */
export const expiryInput = instantUnless((at) => at < 1e12);

/** A name that is safe in a NATS subject, and in a stream name on any file system. */
export const slug = z
  .string()
  .regex(/^[a-z][a-z0-9-]{0,31}$/, "expected up to 32 lower-case letters, digits and hyphens");

/** A caller's name, which is used in NATS subjects. Names that begin with `_` or `-` are reserved for Latchlog. */
export const callerName = z
  .string()
  .regex(/^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$/, "expected up to 64 letters, digits, hyphens and underscores");

const maxIssuesShown = 3;

/** Describes each invalid field and what was expected. It omits the values, because they may be secrets. */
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

const compiledSchemas = new WeakMap<z.ZodType, z.ZodType>();

/** Returns a faster schema that gives the same results. A schema from another version of zod is returned as it is. */
export function compiled<Schema extends z.ZodType>(schema: Schema): Schema;
export function compiled(schema: z.ZodType): z.ZodType {
  let fast = compiledSchemas.get(schema);
  if (fast === undefined) {
    fast = schema._zod?.version === z.core.version ? z.compile(schema) : schema;
    compiledSchemas.set(schema, fast);
  }
  return fast;
}

export function checkTimeout(timeoutMs: number): number {
  if (timeoutMs > 0 && timeoutMs <= limits.deadlineMs) return timeoutMs;
  throw new LatchlogError(
    "invalid_option",
    `timeoutMs: expected more than 0, and at most ${limits.deadlineMs}`,
  );
}
