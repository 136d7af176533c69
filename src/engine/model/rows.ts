import type { KeyRange } from "../base/btree.js";

/** An actor's state. The engine keeps `status` equal to the lifecycle's current state. */
export interface State {
  readonly status: string;
}

/** The state of a per-shard actor, as its handlers see it. An expired row reads as absent. */
export interface Rows<Value> {
  /** The lifecycle's current state, for the shard as a whole. */
  readonly status: string;
  get(key: string): Value | undefined;
  /** For an actor that is `ordered`. It costs O(log n), and then only the rows that are taken. */
  scan(range: KeyRange): Iterable<[key: string, value: Value]>;
}

/** The same, as `evolve` sees it. */
export interface WritableRows<Value> extends Omit<Rows<Value>, "scan"> {
  set(key: string, value: Value, expiresAt?: number): void;
  delete(key: string): void;
}

/** Finds the keys of a per-key actor, within one shard, by something in their state. */
export interface Index<S = unknown> {
  readonly unique: boolean;
  valuesOf(state: S): string | readonly string[] | undefined;
}

/** With `unique`, a command that would give a value to a second key is refused as `conflict`. */
export function index<S>(valuesOf: Index<S>["valuesOf"], { unique = false } = {}): Index<S> {
  return { unique, valuesOf };
}

export interface Found<S> {
  readonly key: string;
  readonly state: S;
}
