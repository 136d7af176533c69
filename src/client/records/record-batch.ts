import type { Op, Written } from "../../actors/records/batch.js";
import type { Family } from "../../actors/records/family.js";
import type { Key } from "../../actors/records/keys.js";
import { LatchlogError } from "../../engine/base/errors.js";
import type { Positioned } from "../../engine/client/calls.js";
import { refusedHere } from "../../engine/client/errors.js";
import type { WriteOptions } from "../shared/store.js";
import type { Codec } from "./codec.js";
import type { KeyFor } from "./reads.js";

/** At most one. If it does not hold, the whole batch is refused as `conflict`. */
export interface Precondition {
  readonly ifAbsent?: boolean;
  readonly ifPresent?: boolean;
  readonly ifRevision?: number;
}

export type DeletePrecondition = Omit<Precondition, "ifAbsent">;

export interface PutOptions extends Precondition {
  /** In place of the family's. */
  readonly ttlSeconds?: number | undefined;
  /** A record that exists keeps its end, rather than starting a new life. */
  readonly keepExpiry?: boolean | undefined;
}

type Send = (ops: Op[], options: WriteOptions) => Promise<Positioned<Written>>;

/** Changes that are made together or not at all. Nothing is sent before `commit`. */
export class RecordBatch {
  readonly #codec: Codec;
  readonly #send: Send;
  #ops: Op[] | undefined = [];
  /** Kept for `commit`, so that catching it cannot leave a batch that lacks an op. */
  #failure: { readonly error: unknown } | undefined;

  constructor(codec: Codec, send: Send) {
    this.#codec = codec;
    this.#send = send;
  }

  /** The value is copied now. */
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

  delete<K extends Key>(family: Family<K>, key: KeyFor<K>, options: DeletePrecondition = {}): this {
    return this.#add(() => ({
      ...checkPrecondition(options),
      ...this.#codec.address(family, key),
      op: "delete",
    }));
  }

  /** A condition on a record that the batch does not change. */
  check<K extends Key>(family: Family<K>, key: KeyFor<K>, condition: Precondition): this {
    return this.#add(() => ({
      ...checkPrecondition(condition),
      ...this.#codec.address(family, key),
      op: "check",
    }));
  }

  async commit(options: WriteOptions = {}): Promise<Positioned<Written>> {
    const ops = this.#pendingOps();
    this.#ops = undefined;
    if (this.#failure) throw this.#failure.error;
    return this.#send(ops, options);
  }

  /** Drops the batch. After `commit` it does nothing, so it may stand in a `finally`. */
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

/** JSON would drop `ifRevision: found?.revision` where nothing was found, and the write would be blind. */
export function checkPrecondition<Options extends Precondition>(options: Options): Options {
  if (!("ifRevision" in options) || options.ifRevision !== undefined) return options;
  const message = "ifRevision: is undefined; for a record that must not exist, say ifAbsent";
  throw refusedHere({ code: "invalid_input", message });
}
