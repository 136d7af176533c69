import { limits } from "../base/limits.js";

interface Page<Item, Cursor> {
  readonly items: readonly Item[];
  readonly next?: Cursor | undefined;
}

/** Reads successive pages, up to `maxItems` items in total. The result has a `next` cursor if more items remain. */
export async function gatherPages<Item, Cursor = string>(
  read: (paging: { after: NoInfer<Cursor> | undefined; limit: number }) => Promise<Page<Item, Cursor>>,
  maxItems = Number.POSITIVE_INFINITY,
): Promise<{ items: Item[]; next: Cursor | undefined }> {
  const items: Item[] = [];
  let next: Cursor | undefined;
  do {
    const page = await read({ after: next, limit: Math.min(limits.pageItems, maxItems - items.length) });
    items.push(...page.items);
    next = page.next;
  } while (next !== undefined && items.length < maxItems);
  return { items, next };
}
