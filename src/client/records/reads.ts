import type { Family } from "../../actors/records/family.js";
import type { Key, KeyElement } from "../../actors/records/keys.js";

/** A record as a read returns it. */
export interface StoredRecord<K extends Key = Key, V = unknown> {
  readonly key: K;
  readonly value: V;
  /** Increases with each write. A key never has the same revision twice. */
  readonly revision: number;
  /** When the record expires, in milliseconds since 1970. It is undefined if the record never expires. */
  readonly expiresAt: number | undefined;
}

/** One page of a scan. */
export interface RecordPage<K extends Key = Key, V = unknown> {
  readonly items: StoredRecord<K, V>[];
  /**
   * The key to pass as `after` for the next page, or undefined on the last page. It stays valid when records
   * are added or removed.
   */
  readonly next: K | undefined;
}

/** A record's key as an argument. If the key has only one element, you may pass that element alone. */
export type KeyFor<K extends Key> = NoInfer<
  Readonly<K> | (K extends readonly [infer Only] ? Only : Key extends K ? KeyElement : never)
>;

type Prefix<K extends Key> = K extends readonly [...infer Head extends Key, KeyElement]
  ? Readonly<K> | Prefix<Head>
  : Readonly<Partial<K>>;

/** Selects the records to scan. By default a scan covers the whole family. */
export interface ScanOptions<K extends Key = Key> {
  /** The key's first elements, matched whole: `["i-1"]` finds `["i-1", "m-1"]`, but not `["i-10", "m-1"]`. */
  readonly prefix?: NoInfer<Prefix<K>> | undefined;
  /** The key element after `prefix` must start with this. */
  readonly startsWith?: string | Uint8Array | undefined;
  /** Starts after this key, in the direction of the scan. The key need not exist. */
  readonly after?: KeyFor<K> | undefined;
  /** Scans in descending order of key. */
  readonly reverse?: boolean | undefined;
  /** The maximum number of records in a page. Default: 100. */
  readonly limit?: number | undefined;
}

export type RecordSource = "host" | "follower";

type ReadResult<From extends RecordSource, T> = From extends "host" ? Promise<T> : T;
type ReadIterable<From extends RecordSource, T> = From extends "host" ? AsyncIterable<T> : Iterable<T>;

/**
 * The reads of a record store. Reads from a host are strong and asynchronous, and reads from a follower are
 * synchronous. Code that takes a plain `RecordReads` and awaits each result works with both.
 */
export interface RecordReads<From extends RecordSource = RecordSource> {
  /** Returns a record, or fails with `not_found`. */
  get<K extends Key, V>(family: Family<K, V>, key: KeyFor<K>): ReadResult<From, StoredRecord<K, V>>;
  /** Returns a record, or undefined if there is none. */
  find<K extends Key, V>(
    family: Family<K, V>,
    key: KeyFor<K>,
  ): ReadResult<From, StoredRecord<K, V> | undefined>;
  /** Whether a record exists. */
  exists<K extends Key>(family: Family<K>, key: KeyFor<K>): ReadResult<From, boolean>;
  /** Returns one page of records in key order. The page is a consistent snapshot. */
  scan<K extends Key, V>(family: Family<K, V>, options?: ScanOptions<K>): ReadResult<From, RecordPage<K, V>>;
  /** Iterates over all the records of a scan, reading one page at a time. */
  all<K extends Key, V>(
    family: Family<K, V>,
    options?: ScanOptions<K>,
  ): ReadIterable<From, StoredRecord<K, V>>;
}
