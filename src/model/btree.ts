import sortedBtree from "sorted-btree";

/** The package is CommonJS. Node gives its whole `exports` as the default; bundlers give the class. */
export const BTree = typeof sortedBtree === "function" ? sortedBtree : sortedBtree.default;
