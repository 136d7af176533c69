import { limits } from "../base/limits.js";

interface Listing<Item, Mark> {
  readonly items: readonly Item[];
  readonly next?: Mark | undefined;
}

/** Reads page after page, up to `most` items. `next` is set if that left some unread. */
export async function gatherPages<Item, Mark = string>(
  read: (paging: { after: NoInfer<Mark> | undefined; limit: number }) => Promise<Listing<Item, Mark>>,
  most = Number.POSITIVE_INFINITY,
): Promise<{ items: Item[]; next: Mark | undefined }> {
  const items: Item[] = [];
  let next: Mark | undefined;
  do {
    const page = await read({ after: next, limit: Math.min(limits.pageItems, most - items.length) });
    items.push(...page.items);
    next = page.next;
  } while (next !== undefined && items.length < most);
  return { items, next };
}
