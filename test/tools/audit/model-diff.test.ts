import { expect, test } from "vitest";
import { BTree } from "../../../src/engine/base/btree.js";
import { compareModels } from "../../../src/tools/audit/verify/model-diff.js";

const treeOf = (keys: number[]) => ({ tree: new BTree(keys.map((key) => [key, key])) });
const numbers = Array.from({ length: 200 }, (_, i) => i);

function looped() {
  const model = { self: undefined };
  model.self = model;
  return model;
}

test.each([
  ["the order of a set", new Set([1, 2]), new Set([2, 1])],
  ["the shape of a tree", treeOf(numbers), treeOf(numbers.toReversed())],
  ["a field that is undefined", { a: 1, b: undefined }, { a: 1 }],
  ["a cycle", looped(), looped()],
])("%s makes no difference", (_, a, b) => {
  expect(compareModels(a, b)).toEqual({ difference: undefined, opaque: false });
});

test.each([
  ['model["a b"].uses', new Map([["a b", { uses: 1 }]]), new Map([["a b", { uses: 2 }]])],
  ['model["1"]', new Set([2]), new Set([2, 1])],
  ['model.tree["1"]', treeOf([1]), treeOf([1, 2])],
  ["model.at.time", { at: new Date(1) }, { at: new Date(2) }],
])("a difference is found at %s", (path, a, b) => {
  expect(compareModels(a, b).difference).toBe(path);
});

test("a model with private fields or a WeakMap is reported as opaque", () => {
  class Counter {
    name = "shown";
    #count = 0;
    add() {
      return ++this.#count;
    }
  }
  expect(compareModels(new Counter(), new Counter()).opaque).toBe(true);
  expect(compareModels(new WeakMap(), new WeakMap()).opaque).toBe(true);
});
