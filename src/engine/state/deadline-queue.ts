import { BTree } from "../base/btree.js";
import type { Table } from "./table.js";

export interface DueKey {
  readonly at: number;
  readonly table: Table;
  readonly key: string;
}

/** Keys by the time at which something is due for them. A key has at most one time. */
export class DeadlineQueue {
  private readonly times = new BTree<number, Map<Table, Set<string>>>();

  /** Times are rounded up to a multiple of `grainMs`, so that keys due together share their overhead. */
  constructor(private readonly resolutionMs: number) {}

  get nextAt(): number | undefined {
    return this.times.minKey();
  }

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

  /** Removes and returns the earliest appointments that are due, up to `most`. */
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
