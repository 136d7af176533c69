import { BTree } from "../../engine/base/btree.js";

export interface TimeIndexEntry {
  readonly at: number;
  readonly id: string;
}

/** A set of IDs ordered by time. Each step of an iteration costs O(log n), wherever it starts. */
export class TimeIndex {
  private readonly entries = new BTree<TimeIndexEntry, undefined>(undefined, compare);

  get latest(): TimeIndexEntry | undefined {
    return this.entries.maxKey();
  }

  /** Changes an ID's time. An undefined `from` adds the ID, and an undefined `to` removes it. */
  move(id: string, from: number | undefined, to: number | undefined): void {
    if (from === to) return;
    if (from !== undefined) this.entries.delete({ at: from, id });
    if (to !== undefined) this.entries.set({ at: to, id }, undefined);
  }

  /**
   * Yields the entries before `start`, or all of them, latest first. It stops after those at time `since`.
   */
  *descending(start: TimeIndexEntry | undefined, since: number): Generator<TimeIndexEntry> {
    const before = (entry: TimeIndexEntry | undefined): TimeIndexEntry | undefined =>
      this.entries.nextLowerKey(entry);
    for (let entry = before(start); entry !== undefined && entry.at >= since; entry = before(entry))
      yield entry;
  }

  /**
   * Yields the entries after `start`, or all of them, earliest first. It stops before those at time `until`.
   */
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
