import { BTree } from "../base/btree.js";
import type { Table } from "./table.js";

/** A key in a table, and the time when it is due. */
export interface DueKey {
  readonly at: number;
  readonly table: Table;
  readonly key: string;
}

/** A priority queue of keys, ordered by the time when they are due. Each key has at most one due time. */
export class DeadlineQueue {
  private readonly times = new BTree<number, Map<Table, Set<string>>>();

  /**
   * Times are rounded up to a multiple of `resolutionMs`. Keys with close times then share a bucket, which saves
   * memory.
   */
  constructor(private readonly resolutionMs: number) {}

  get nextAt(): number | undefined {
    return this.times.minKey();
  }

  /** Changes a key's due time. An undefined `from` adds the key, and an undefined `to` removes it. */
  move(table: Table, key: string, from: number | undefined, to: number | undefined): void {
    const before = this.round(from);
    const after = this.round(to);
    if (before === after) return;
    if (before !== undefined) this.remove({ at: before, table, key });
    if (after === undefined) return;
    const tables = this.times.get(after) ?? new Map<Table, Set<string>>();
    tables.set(table, (tables.get(table) ?? new Set<string>()).add(key));
    this.times.set(after, tables);
  }

  /** Removes and returns up to `maxKeys` keys that are due, earliest first. */
  takeDue(now: number, maxKeys: number): DueKey[] {
    const taken: DueKey[] = [];
    for (const dueKey of this.due(now)) {
      if (taken.length === maxKeys) break;
      taken.push(dueKey);
    }
    for (const dueKey of taken) this.remove(dueKey);
    return taken;
  }

  private *due(now: number): Generator<DueKey> {
    for (const [at, tables] of this.times.entries()) {
      if (at > now) return;
      for (const [table, keys] of tables) for (const key of keys) yield { at, table, key };
    }
  }

  private remove({ at, table, key }: DueKey): void {
    const tables = this.times.get(at);
    const keys = tables?.get(table);
    keys?.delete(key);
    if (keys?.size === 0) tables?.delete(table);
    if (tables?.size === 0) this.times.delete(at);
  }

  private round(time: number | undefined): number | undefined {
    return time === undefined ? undefined : Math.ceil(time / this.resolutionMs) * this.resolutionMs;
  }
}
