import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { TimeIndexEntry } from "./time-index.js";

export interface PageOptions {
  /** 100 by default. */
  readonly limit?: number | undefined;
  /** The `next` of the page before. It stays good while items come and go. */
  readonly after?: string | undefined;
}

export interface Page<Item> {
  readonly items: Item[];
  /** Set when there is more. */
  readonly next: string | undefined;
}

const pageSize = z.int().min(1).max(limits.pageItems).default(100);
const cursorContent = z.tuple([z.number(), z.string()]);

/** One page of a walk along a timeline. */
export function pageOf(
  options: PageOptions,
  entriesAfter: (start: TimeIndexEntry | undefined) => Iterable<TimeIndexEntry>,
): Page<TimeIndexEntry> {
  const limit = parseOrThrow(pageSize, options.limit, "limit", "invalid_input");
  const items: TimeIndexEntry[] = [];
  for (const entry of entriesAfter(options.after === undefined ? undefined : parseCursor(options.after))) {
    const last = items[limit - 1];
    if (last !== undefined) return { items, next: formatCursor(last) };
    items.push(entry);
  }
  return { items, next: undefined };
}

function formatCursor({ at, id }: TimeIndexEntry): string {
  return Buffer.from(JSON.stringify([at, id])).toString("base64url");
}

function parseCursor(cursor: string): TimeIndexEntry {
  try {
    const [at, id] = cursorContent.parse(JSON.parse(Buffer.from(cursor, "base64url").toString()));
    return { at, id };
  } catch {
    throw new LatchlogError("invalid_input", "after: expected the `next` of an earlier page");
  }
}
