import { expect, test } from "vitest";
import { mergePages } from "../../../src/engine/model/search.js";

const itemsOf = (ids: string) => [...ids].map((id) => ({ id }));

test("a merged page ends where one partition's page was truncated, so that the next page skips nothing", () => {
  expect(mergePages([{ items: itemsOf("ac"), next: "c" }, { items: itemsOf("bf") }], 10)).toEqual({
    items: itemsOf("abc"),
    next: "c",
  });
});
