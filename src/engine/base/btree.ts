import sortedBtree from "sorted-btree";

/**
 * `sorted-btree` is a CommonJS package. Its default import is the whole `exports` object in Node, and the class
 * in a bundler.
 */
export const BTree = typeof sortedBtree === "function" ? sortedBtree : sortedBtree.default;

/** A map that keeps its entries sorted by key. */
export class SortedMap<Value> extends BTree<string, Value> {
  constructor() {
    super(undefined, (a, b) => (a < b ? -1 : a === b ? 0 : 1));
  }

  /** Yields the entries in a range. Do not change the map during the iteration. */
  *within({ from, below, reverse }: KeyRange): Generator<[key: string, value: Value]> {
    for (const entry of reverse ? this.entriesReversed(below, undefined, true) : this.entries(from)) {
      if (entry[0] < from || entry[0] >= below) return;
      yield entry;
    }
  }
}

/** The keys from `from` (inclusive) to `below` (exclusive), as JavaScript's `<` orders them. */
export interface KeyRange {
  readonly from: string;
  readonly below: string;
  /** Reads the same keys in descending order. */
  readonly reverse?: boolean | undefined;
}
