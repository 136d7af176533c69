import type { Family } from "../../actors/records/family.js";
import type { Key, KeyElement } from "../../actors/records/keys.js";

export interface StoredRecord<K extends Key = Key, V = unknown> {
  readonly key: K;
  readonly value: V;
  /** It rises with each put, and a key never has the same one twice. */
  readonly revision: number;
  /** In milliseconds since 1970. */
  readonly expiresAt: number | undefined;
}

export interface RecordPage<K extends Key = Key, V = unknown> {
  readonly items: StoredRecord<K, V>[];
  /** Set when there is more: pass it as `after`. It stays good while records come and go. */
  readonly next: K | undefined;
}

/** A key of one element may be given as that element. */
export type KeyFor<K extends Key> = NoInfer<
  Readonly<K> | (K extends readonly [infer Only] ? Only : Key extends K ? KeyElement : never)
>;

type Prefix<K extends Key> = K extends readonly [...infer Head extends Key, KeyElement]
  ? Readonly<K> | Prefix<Head>
  : Readonly<Partial<K>>;

/** With none of these, a scan is of the whole family. */
export interface ScanOptions<K extends Key = Key> {
  /** Whole elements: `["i-1"]` finds `["i-1", "m-1"]`, and not `["i-10", "m-1"]`. */
  readonly prefix?: NoInfer<Prefix<K>> | undefined;
  /** How the element that follows the prefix begins. */
  readonly startsWith?: string | Uint8Array | undefined;
  /** Only keys that the scan would meet after this one, which need not exist. */
  readonly after?: KeyFor<K> | undefined;
  readonly reverse?: boolean | undefined;
  /** The most in one page. Default: 100. */
  readonly limit?: number | undefined;
}

export type RecordSource = "host" | "follower";

type ReadResult<From extends RecordSource, T> = From extends "host" ? Promise<T> : T;
type ReadIterable<From extends RecordSource, T> = From extends "host" ? AsyncIterable<T> : Iterable<T>;

/**
 * The reads of a host, which are strong, and of a follower, which are synchronous.
 * Code that takes a plain `RecordReads` and awaits its answers works with both.
 */
export interface RecordReads<From extends RecordSource = RecordSource> {
  /** Fails as `not_found` if there is none. */
  get<K extends Key, V>(family: Family<K, V>, key: KeyFor<K>): ReadResult<From, StoredRecord<K, V>>;
  find<K extends Key, V>(
    family: Family<K, V>,
    key: KeyFor<K>,
  ): ReadResult<From, StoredRecord<K, V> | undefined>;
  exists<K extends Key>(family: Family<K>, key: KeyFor<K>): ReadResult<From, boolean>;
  /** One page, in order of key, as of one instant. */
  scan<K extends Key, V>(family: Family<K, V>, options?: ScanOptions<K>): ReadResult<From, RecordPage<K, V>>;
  /** Every record of a scan, read a page at a time. */
  all<K extends Key, V>(
    family: Family<K, V>,
    options?: ScanOptions<K>,
  ): ReadIterable<From, StoredRecord<K, V>>;
}
