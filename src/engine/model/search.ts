import { z } from "zod";
import { limits } from "../base/limits.js";
import { accept } from "./decision.js";
import type { Index } from "./rows.js";
import type { Command, Context } from "./types.js";
import { synchronous } from "./user-code/synchronous.js";

const paging = {
  /** The `next` value of the previous page. */
  after: z.string().max(limits.keyChars).optional(),
  limit: z.int().min(1).max(limits.pageItems).default(100),
};

export interface SearchPage<Item extends { readonly id: string } = { readonly id: string }> {
  /** Sorted by ID. */
  readonly items: readonly Item[];
  readonly next?: string | undefined;
}

type SearchInput<Shape extends z.ZodRawShape> = z.ZodObject<Shape & typeof paging, z.core.$strict>;

interface SearchSpec<S, Shape extends z.ZodRawShape, View> {
  readonly input: z.ZodObject<Shape>;
  readonly index: Index<S>;
  /** Returns the value to look up in the index. */
  value(input: z.output<z.ZodObject<Shape>>): string;
  /** Returns the caller's view of a state, or undefined to omit that state. */
  show(state: S, input: z.output<z.ZodObject<Shape>>, now: number): View | undefined;
}

/**
 * Defines a strong, paged read of an index across all of a tenant's shards, in every generation. Each partition
 * answers from its own state. Unlike a projection, a search therefore cannot miss a key that has just been
 * created.
 */
export function search<S, Shape extends z.ZodRawShape, View extends object>(
  spec: SearchSpec<S, Shape, View>,
): Command<never, SearchInput<Shape>, SearchPage<View & { readonly id: string }>, "search">;
export function search(spec: SearchSpec<unknown, z.ZodRawShape, object>): Command<never> {
  const input = z.strictObject({ ...spec.input.shape, ...paging });
  function decide(
    _: never,
    request: z.output<typeof input>,
    { find, now }: Context<unknown>,
  ): ReturnType<Command["decide"]> {
    const value = synchronous(spec.value(request), "a search", "value");
    const items = find(spec.index, value).flatMap(({ key: id, state }) => {
      const view = id > (request.after ?? "") ? spec.show(state, request, now) : undefined;
      return view === undefined ? [] : [{ ...synchronous(view, "a search", "show"), id }];
    });
    return accept().returning(mergePages([{ items }], request.limit));
  }
  return { kind: "search", input, decide };
}

/**
 * Merges pages that were read with the same `after`. The result has at most `limit` items, and fits in one reply.
 */
export function mergePages(pages: readonly SearchPage[], limit: number): SearchPage {
  const all = pages.flatMap(({ items }) => items).sort((a, b) => (a.id < b.id ? -1 : 1));
  // Stop at the earliest end of any incomplete page. Going further would skip the items that follow that page.
  const [end] = pages.flatMap(({ next }) => next ?? []).sort();
  let bytes = 0;
  const cut = all.findIndex((item, index) => {
    bytes += Buffer.byteLength(JSON.stringify(item));
    return index === limit || (index > 0 && bytes > limits.searchBytes) || item.id > (end ?? item.id);
  });
  const items = cut < 0 ? all : all.slice(0, cut);
  return { items, next: cut >= 0 || end !== undefined ? items.at(-1)?.id : undefined };
}
