import sortedBtree from "sorted-btree";

/** The package is CommonJS. Node gives its whole `exports` as the default; bundlers give the class. */
export const BTree = typeof sortedBtree === "function" ? sortedBtree : sortedBtree.default;

/** Values in the order of their keys. */
export class SortedMap<Value> extends BTree<string, Value> {
  constructor() {
    super(undefined, (a, b) => (a < b ? -1 : a === b ? 0 : 1));
  }

  /** The map must not change while this is read. */
  *within({ from, below, reverse }: KeyRange): Generator<[key: string, value: Value]> {
    for (const entry of reverse ? this.entriesReversed(below, undefined, true) : this.entries(from)) {
      if (entry[0] < from || entry[0] >= below) return;
      yield entry;
    }
  }
}

/** The keys from one up to, but without, another, in the order of JavaScript's `<`. */
export interface KeyRange {
  readonly from: string;
  readonly below: string;
  /** The same keys, highest first. */
  readonly reverse?: boolean | undefined;
}
