import { z } from "zod";
import { LatchlogError } from "../../../engine/base/errors.js";
import { instant, parseOrThrow } from "../../../engine/base/schemas.js";
import { toolLimits } from "../../limits.js";
import { contradictionIn, filterSchema, recordSchema } from "./record.js";

/**
 * A cursor is `time:partition:counter:index`. It identifies an entry in the log, so it stays valid when the
 * index is rebuilt.
 */
const cursorPattern = /^(\d{1,13}):([\w.-]{1,100}):(\d{1,15}):(\d{1,9})$/;

export const pageQuerySchema = z.strictObject({
  ...filterSchema.shape,
  limit: z.int().min(1).max(toolLimits.auditPageItems).default(100),
  offset: z.int().min(0).max(toolLimits.auditOffset).default(0),
  after: z.string().regex(cursorPattern, "expected the `next` of a page, unchanged").optional(),
  waitMs: z.int().min(0).max(toolLimits.auditWaitMs).default(2000),
});
export type PageQuery = z.infer<typeof pageQuerySchema>;

export function checkPageQuery(input: unknown): PageQuery {
  const query = parseOrThrow(pageQuerySchema, input, "", "invalid_request");
  const problem =
    query.after !== undefined && query.offset > 0
      ? "give `offset` or `after`, not both"
      : contradictionIn(query);
  if (problem !== undefined) throw new LatchlogError("invalid_request", problem);
  return query;
}

export const pageSchema = z.object({
  items: z.array(recordSchema).describe("Newest first"),
  next: z.string().optional().describe("Set when there is more: pass it as `after`"),
  behind: z
    .int()
    .nullable()
    .describe("Commits that the log held when it was asked, and the index lacks. Null if that is not known"),
  completeBefore: instant.describe("The index has every entry from before this moment"),
  trimmed: z
    .record(z.string(), instant)
    .describe("Groups whose retention has removed entries, and up to when"),
  problems: z
    .array(z.object({ code: z.string(), message: z.string() }))
    .describe("What keeps the index from catching up"),
});
export type AuditPage = z.infer<typeof pageSchema>;

export type PagePosition = readonly [time: number, partition: string, counter: number, index: number];

export function cursorAt(position: PagePosition): string {
  return position.join(":");
}

/** Parses a cursor that `checkPageQuery` has already validated. */
export function pagePositionOf(cursor: string): PagePosition {
  const [, time, partition = "", counter, index] = cursorPattern.exec(cursor) ?? [];
  return [Number(time), partition, Number(counter), Number(index)];
}
