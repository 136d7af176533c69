import type { BatchResult, Op } from "../../actors/records/batch.js";
import type { Family } from "../../actors/records/family.js";
import type { Key } from "../../actors/records/keys.js";
import { LatchlogError } from "../../engine/base/errors.js";
import type { Positioned } from "../../engine/client/calls.js";
import { localRefusal } from "../../engine/client/errors.js";
import type { WriteOptions } from "../shared/store.js";
import type { Codec } from "./codec.js";
import type { KeyFor } from "./reads.js";

/**
 * A condition on a record. Set at most one field. If the condition fails, the whole write or batch is refused
 * as `conflict`.
 */
export interface Precondition {
  /** The record must not exist. */
  readonly ifAbsent?: boolean;
  /** The record must exist. */
  readonly ifPresent?: boolean;
  /** The record must have this revision. */
  readonly ifRevision?: number;
}

export type DeletePrecondition = Omit<Precondition, "ifAbsent">;

export interface PutOptions extends Precondition {
  /** The record's lifetime. Default: the family's. */
  readonly ttlSeconds?: number | undefined;
  /** If the record exists, keep its expiry time instead of restarting its lifetime. */
  readonly keepExpiry?: boolean | undefined;
}

type Send = (ops: Op[], options: WriteOptions) => Promise<Positioned<BatchResult>>;

/** A set of changes that are applied atomically. Nothing is sent until `commit`. */
export class RecordBatch {
  readonly #codec: Codec;
  readonly #send: Send;
  #ops: Op[] | undefined = [];
  /**
   * The first error in adding an operation. `commit` throws it, so that a caller cannot catch it early and
   * then commit an incomplete batch.
   */
  #failure: { readonly error: unknown } | undefined;

  constructor(codec: Codec, send: Send) {
    this.#codec = codec;
    this.#send = send;
  }

  /** Adds a write of one record. The value is copied at once, so later changes to it have no effect. */
  put<K extends Key, V>(
    family: Family<K, V>,
    key: KeyFor<K>,
    value: NoInfer<V>,
    options: PutOptions = {},
  ): this {
    return this.#add(() => ({
      ...checkPrecondition(options),
      ...this.#codec.writing(family, key, value),
      op: "put",
    }));
  }

  /** Adds a deletion of one record. */
  delete<K extends Key>(family: Family<K>, key: KeyFor<K>, options: DeletePrecondition = {}): this {
    return this.#add(() => ({
      ...checkPrecondition(options),
      ...this.#codec.address(family, key),
      op: "delete",
    }));
  }

  /** Adds a condition on a record that the batch does not change. */
  check<K extends Key>(family: Family<K>, key: KeyFor<K>, condition: Precondition): this {
    return this.#add(() => ({
      ...checkPrecondition(condition),
      ...this.#codec.address(family, key),
      op: "check",
    }));
  }

  /** Sends the batch as one command. The batch cannot be used afterwards. */
  async commit(options: WriteOptions = {}): Promise<Positioned<BatchResult>> {
    const ops = this.#pendingOps();
    this.#ops = undefined;
    if (this.#failure) throw this.#failure.error;
    return this.#send(ops, options);
  }

  /** Discards the batch. It does nothing after `commit`, so you can call it in a `finally` block. */
  rollback(): void {
    this.#ops = undefined;
  }

  #add(buildOp: () => Op): this {
    const ops = this.#pendingOps();
    try {
      ops.push(buildOp());
    } catch (error) {
      this.#failure ??= { error };
    }
    return this;
  }

  #pendingOps(): Op[] {
    if (this.#ops !== undefined) return this.#ops;
    throw new LatchlogError("closed", "this batch has been committed or rolled back; begin another");
  }
}

/**
 * Refuses an `ifRevision` that is present but undefined, as in `ifRevision: found?.revision`. JSON would drop
 * the field, and the write would become unconditional.
 */
export function checkPrecondition<Options extends Precondition>(options: Options): Options {
  if (!("ifRevision" in options) || options.ifRevision !== undefined) return options;
  const message = "ifRevision: is undefined; for a record that must not exist, say ifAbsent";
  throw localRefusal({ code: "invalid_input", message });
}
