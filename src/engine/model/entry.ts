import type { AuditAttributes, Refusal } from "./decision.js";

/** An event as the log holds it. `actor` and `key` are left out where they are the entry's own. */
export interface StoredEvent {
  readonly type: string;
  readonly v: number;
  readonly data: unknown;
  readonly actor?: string;
  readonly key?: string;
}

/** One command and what came of it: a line of the audit log, and a change of state. */
export interface Entry {
  readonly id: string;
  readonly caller: string;
  readonly tenant: string;
  readonly actor: string;
  readonly command: string;
  /** Left out for an actor that has no keys. */
  readonly key?: string;
  /** `generation:index`, in a sharded group. */
  readonly shard?: string;
  /** A keyed digest of the request, which tells a repeat from another request under the same ID. */
  readonly digest: string;
  readonly deadline?: number;
  readonly remember?: "24h";
  readonly correlationId?: string;
  readonly audit?: AuditAttributes;
  /** Set when the command was refused. */
  readonly error?: Refusal;
  /** Set when it was accepted, unless the result is a secret. */
  readonly result?: object;
  readonly events: readonly StoredEvent[];
}
