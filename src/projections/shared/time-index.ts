import { BTree } from "../../engine/base/btree.js";

/** A place in a timeline. */
export interface TimeIndexEntry {
  readonly at: number;
  readonly id: string;
}

/** IDs in order of a time. A step from any place costs O(log n), so a page costs what it holds. */
export class TimeIndex {
  private readonly marks = new BTree<TimeIndexEntry, undefined>(undefined, compare);

  get latest(): TimeIndexEntry | undefined {
    return this.marks.maxKey();
  }

  /** No time is no place in the timeline. */
  move(id: string, from: number | undefined, to: number | undefined): void {
    if (from === to) return;
    if (from !== undefined) this.marks.delete({ at: from, id });
    if (to !== undefined) this.marks.set({ at: to, id }, undefined);
  }

  /** The marks before this one, or all, from the latest back to the time `since`. */
  *backFrom(start: TimeIndexEntry | undefined, since: number): Generator<TimeIndexEntry> {
    const before = (mark: TimeIndexEntry | undefined): TimeIndexEntry | undefined =>
      this.marks.nextLowerKey(mark);
    for (let mark = before(start); mark !== undefined && mark.at >= since; mark = before(mark)) yield mark;
  }

  /** The marks after this one, or all, from the earliest to just before the time `until`. */
  *onFrom(start: TimeIndexEntry | undefined, until: number): Generator<TimeIndexEntry> {
    const after = (mark: TimeIndexEntry | undefined): TimeIndexEntry | undefined =>
      this.marks.nextHigherKey(mark);
    for (let mark = after(start); mark !== undefined && mark.at < until; mark = after(mark)) yield mark;
  }
}

function compare(a: TimeIndexEntry, b: TimeIndexEntry): number {
  if (a.at !== b.at) return a.at < b.at ? -1 : 1;
  return a.id === b.id ? 0 : a.id < b.id ? -1 : 1;
}
