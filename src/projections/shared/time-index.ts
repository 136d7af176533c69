import { BTree } from "../../engine/base/btree.js";

/** A place in a timeline. */
export interface TimeIndexEntry {
  readonly at: number;
  readonly id: string;
}

/** IDs in order of a time. A step from any place costs O(log n), so a page costs what it holds. */
export class TimeIndex {
  private readonly entries = new BTree<TimeIndexEntry, undefined>(undefined, compare);

  get latest(): TimeIndexEntry | undefined {
    return this.entries.maxKey();
  }

  /** No time is no place in the timeline. */
  move(id: string, from: number | undefined, to: number | undefined): void {
    if (from === to) return;
    if (from !== undefined) this.entries.delete({ at: from, id });
    if (to !== undefined) this.entries.set({ at: to, id }, undefined);
  }

  /** The marks before this one, or all, from the latest back to the time `since`. */
  *descending(start: TimeIndexEntry | undefined, since: number): Generator<TimeIndexEntry> {
    const before = (entry: TimeIndexEntry | undefined): TimeIndexEntry | undefined =>
      this.entries.nextLowerKey(entry);
    for (let entry = before(start); entry !== undefined && entry.at >= since; entry = before(entry))
      yield entry;
  }

  /** The marks after this one, or all, from the earliest to just before the time `until`. */
  *ascending(start: TimeIndexEntry | undefined, until: number): Generator<TimeIndexEntry> {
    const after = (entry: TimeIndexEntry | undefined): TimeIndexEntry | undefined =>
      this.entries.nextHigherKey(entry);
    for (let entry = after(start); entry !== undefined && entry.at < until; entry = after(entry)) yield entry;
  }
}

function compare(a: TimeIndexEntry, b: TimeIndexEntry): number {
  if (a.at !== b.at) return a.at < b.at ? -1 : 1;
  return a.id === b.id ? 0 : a.id < b.id ? -1 : 1;
}
