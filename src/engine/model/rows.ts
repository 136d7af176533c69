import type { KeyRange } from "../base/btree.js";

/** An actor's state. The engine keeps `status` equal to the lifecycle's current state. */
export interface State {
  readonly status: string;
}

/** The state of a per-shard actor, as its handlers see it. An expired row reads as absent. */
export interface Rows<Value> {
  /** The lifecycle's current state. All the rows in the shard share it. */
  readonly status: string;
  get(key: string): Value | undefined;
  /** Reads a range of rows lazily, after an O(log n) seek. The actor must be `ordered`. */
  scan(range: KeyRange): Iterable<[key: string, value: Value]>;
}

/** The state of a per-shard actor, as `evolve` sees it. */
export interface WritableRows<Value> extends Omit<Rows<Value>, "scan"> {
  set(key: string, value: Value, expiresAt?: number): void;
  delete(key: string): void;
}

/** A secondary index over the states of a per-key actor, within one shard. */
export interface Index<S = unknown> {
  readonly unique: boolean;
  valuesOf(state: S): string | readonly string[] | undefined;
}

/**
 * Defines an index. With `unique`, a command that would give two keys the same value is refused with `conflict`.
 */
export function index<S>(valuesOf: Index<S>["valuesOf"], { unique = false } = {}): Index<S> {
  return { unique, valuesOf };
}

/** One match from an index. */
export interface Found<S> {
  readonly key: string;
  readonly state: S;
}
