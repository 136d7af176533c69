import type { AuditAttributes, Refusal } from "./decision.js";

/** An event as it is stored in the log. `actor` and `key` are omitted when they equal those of the entry. */
export interface StoredEvent {
  readonly type: string;
  readonly v: number;
  readonly data: unknown;
  readonly actor?: string;
  readonly key?: string;
}

/** The log's record of one command and its outcome. It is both the audit record and the source of state changes. */
export interface Entry {
  readonly id: string;
  readonly caller: string;
  readonly tenant: string;
  readonly actor: string;
  readonly command: string;
  /** Omitted for an actor that has no keys. */
  readonly key?: string;
  /** The shard, as `generation:index`. Set only in a sharded group. */
  readonly shard?: string;
  /** A keyed digest of the request. It distinguishes a duplicate from a different request that reuses the ID. */
  readonly digest: string;
  readonly deadline?: number;
  readonly remember?: "24h";
  readonly correlationId?: string;
  readonly audit?: AuditAttributes;
  /** Set when the command was refused. */
  readonly error?: Refusal;
  /** Set when the command was accepted, unless the result is a secret. */
  readonly result?: object;
  readonly events: readonly StoredEvent[];
}
