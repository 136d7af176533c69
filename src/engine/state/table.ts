import { type KeyRange, SortedMap } from "../base/btree.js";
import { BrokenRuleError, LatchlogError } from "../base/errors.js";
import type { Index } from "../model/rows.js";
import type { Actor } from "../model/types.js";
import { isolateLazily } from "../model/user-code/isolate.js";
import { synchronous } from "../model/user-code/synchronous.js";

/**
 * One key's stored state. Rows are immutable, and an update replaces the whole row. A list of rows is therefore a
 * snapshot, and a rollback only has to put the old row back.
 */
export interface Row {
  readonly key: string;
  readonly value: unknown;
  readonly expiresAt: number | undefined;
}

/** Whether a row exists and has not expired. */
export function isLive(row: Row | undefined, now: number): row is Row {
  return row !== undefined && (row.expiresAt === undefined || now < row.expiresAt);
}

/**
 * An index's keys for each value. Most values have one key, which is stored as a string to save the cost of a
 * Set.
 */
type KeysByValue = Map<string, string | Set<string>>;

/** One actor type's state in one shard: a row for each key, and the indexes over them. */
export class Table {
  /** The lifecycle status of a per-shard actor. Other actors keep a status in each row. */
  status: string;
  readonly rows = new Map<string, Row>();
  private readonly sorted: SortedMap<Row> | undefined;
  private readonly indexes: { name: string; index: Index; keysByValue: KeysByValue }[];

  constructor(
    readonly actor: Actor,
    readonly tenant: string,
    readonly shard: string,
  ) {
    this.status = actor.lifecycle.initial;
    this.sorted = actor.ordered ? new SortedMap() : undefined;
    this.indexes = Object.entries(actor.indexes).map(([name, index]) => ({
      name,
      index,
      keysByValue: new Map(),
    }));
  }

  get(key: string, now: number): unknown {
    const row = this.rows.get(key);
    return isLive(row, now) ? row.value : undefined;
  }

  /** Sets or removes a row, and returns the previous row. */
  put(key: string, row: Row | undefined): Row | undefined {
    const old = this.rows.get(key);
    if (this.indexes.length > 0) this.reindex(key, old, row);
    if (row === undefined) this.rows.delete(key);
    else this.rows.set(key, row);
    if (row === undefined) this.sorted?.delete(key);
    else this.sorted?.set(key, row);
    return old;
  }

  /** Lazily yields the unexpired rows in a range, and passes each value through `mapValue`. */
  *scan(
    range: KeyRange,
    now: number,
    mapValue: (value: unknown) => unknown,
  ): Generator<[key: string, value: unknown]> {
    if (this.sorted === undefined) {
      throw new LatchlogError("invalid_definition", `${this.actor.name} scans its rows, so it needs ordered`);
    }
    for (const [key, row] of this.sorted.within(range))
      if (isLive(row, now)) yield [key, mapValue(row.value)];
  }

  find(index: Index, value: string, now: number): Row[] {
    // Sort the keys, so that the result is deterministic. Their insertion order differs after a snapshot is
    // loaded.
    return [...this.keysWith(index, value)]
      .sort()
      .map((key) => this.rows.get(key))
      .filter((row) => isLive(row, now));
  }

  some(index: Index, value: string, now: number, test: (row: Row) => boolean): boolean {
    for (const key of this.keysWith(index, value)) {
      const row = this.rows.get(key);
      if (isLive(row, now) && test(row)) return true;
    }
    return false;
  }

  /** Returns the name of a unique index in which this key has the same value as another key, if there is one. */
  conflictOf(key: string, now: number): string | undefined {
    if (this.indexes.length === 0) return undefined;
    const row = this.rows.get(key);
    if (!isLive(row, now)) return undefined;
    const isOther = (other: Row): boolean => other !== row;
    return this.indexes.find(
      ({ index }) =>
        index.unique &&
        valuesOf(this.actor, index, row).some((value) => this.some(index, value, now, isOther)),
    )?.name;
  }

  private keysWith(index: Index, value: string): Iterable<string> {
    const keys = this.indexes.find((each) => each.index === index)?.keysByValue.get(value) ?? [];
    return typeof keys === "string" ? [keys] : keys;
  }

  private reindex(key: string, old: Row | undefined, row: Row | undefined): void {
    // Compute every index's values before changing any index, because index functions are user code and may
    // throw.
    const changes = this.indexes.map(({ index, keysByValue }) => ({
      keysByValue,
      before: valuesOf(this.actor, index, old),
      after: valuesOf(this.actor, index, row),
    }));
    for (const { keysByValue, before, after } of changes) {
      if (before.length === after.length && before.every((value, i) => value === after[i])) continue;
      for (const value of before) removeKey(keysByValue, value, key);
      for (const value of after) addKey(keysByValue, value, key);
    }
  }
}

function valuesOf(actor: Actor, index: Index, row: Row | undefined): readonly string[] {
  const values = row && synchronous(index.valuesOf(isolateLazily(actor, row.value)), actor.name, "index");
  if (typeof values === "string") return [values];
  if (values === undefined || values === null) return [];
  if (Array.isArray(values)) return values;
  // Reject a non-iterable result now. Failing later would leave only some of the indexes updated.
  if (!(Symbol.iterator in Object(values))) {
    throw new BrokenRuleError(`${actor.name}'s index must return a string, a list of strings or undefined`);
  }
  return [...values];
}

function addKey(keysByValue: KeysByValue, value: string, key: string): void {
  const keys = keysByValue.get(value) ?? key;
  if (typeof keys !== "string") keys.add(key);
  else keysByValue.set(value, keys === key ? key : new Set([keys, key]));
}

function removeKey(keysByValue: KeysByValue, value: string, key: string): void {
  const keys = keysByValue.get(value);
  if (typeof keys === "object") keys.delete(key);
  if (typeof keys === "object" ? keys.size === 0 : keys === key) keysByValue.delete(value);
}
