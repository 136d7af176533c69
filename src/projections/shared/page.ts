import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { TimeIndexEntry } from "./time-index.js";

export interface PageOptions {
  /** The maximum number of items in the page. Default: 100. */
  readonly limit?: number | undefined;
  /** The `next` cursor of the previous page. It stays valid when items are added or removed. */
  readonly after?: string | undefined;
}

/** One page of a listing. */
export interface Page<Item> {
  readonly items: Item[];
  /** The cursor to pass as `after` for the next page. It is undefined on the last page. */
  readonly next: string | undefined;
}

const pageSize = z.int().min(1).max(limits.pageItems).default(100);
const cursorContent = z.tuple([z.number(), z.string()]);

/** Reads one page of a `TimeIndex`. `entriesAfter` iterates from the cursor, in the listing's order. */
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
