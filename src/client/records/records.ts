import type { Family } from "../../actors/records/family.js";
import { records } from "../../actors/records/index.js";
import type { Key } from "../../actors/records/keys.js";
import { andThen } from "../../engine/client/and-then.js";
import { type CallOptions, type Calls, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient, SendOptions } from "../../engine/client/command-client.js";
import type { Follow } from "../shared/follow-options.js";
import type { StoreOptions, WriteOptions } from "../shared/store.js";
import { ignoreRefusal } from "../shared/tokens.js";
import { Codec } from "./codec.js";
import type { EncryptionOptions } from "./encryption.js";
import { type FollowedRecords, followRecords } from "./followed-records.js";
import type { KeyFor, RecordPage, RecordReads, ScanOptions, StoredRecord } from "./reads.js";
import { checkPrecondition, type DeletePrecondition, type PutOptions, RecordBatch } from "./record-batch.js";

export interface RecordsOptions extends EncryptionOptions, Pick<SendOptions, "lane" | "timeoutMs"> {
  /** Default: the client's tenant. */
  readonly tenant?: string | undefined;
}

/** One tenant's record store. Each read goes to a host, and sees every write acknowledged before it. */
export class Records implements RecordReads<"host"> {
  readonly #calls: Calls<typeof records>;
  readonly #follow: Follow;
  readonly #codec: Codec;
  readonly #callOptions: CallOptions;

  constructor(commands: CommandClient, follow: Follow, tenant: string, options: RecordsOptions) {
    this.#calls = callsTo(commands, records, undefined);
    this.#follow = follow;
    this.#codec = new Codec(tenant, options);
    this.#callOptions = { tenant, lane: options.lane, timeoutMs: options.timeoutMs };
  }

  async get<K extends Key, V>(family: Family<K, V>, key: KeyFor<K>): Promise<StoredRecord<K, V>> {
    const address = this.#codec.address(family, key);
    return andThen(this.#calls.get(address, this.#callOptions), (stored) =>
      this.#codec.record(family, address.key, stored),
    );
  }

  find<K extends Key, V>(family: Family<K, V>, key: KeyFor<K>): Promise<StoredRecord<K, V> | undefined> {
    return ignoreRefusal("not_found", this.get(family, key));
  }

  async exists<K extends Key>(family: Family<K>, key: KeyFor<K>): Promise<boolean> {
    return andThen(
      this.#calls.exists(this.#codec.address(family, key), this.#callOptions),
      ({ exists }) => exists,
    );
  }

  async scan<K extends Key, V>(
    family: Family<K, V>,
    options: ScanOptions<K> = {},
  ): Promise<RecordPage<K, V>> {
    const scanned = this.#calls.scan(this.#codec.scan(family, options), this.#callOptions);
    return andThen(scanned, (page) => this.#codec.page(family, page));
  }

  async *all<K extends Key, V>(
    family: Family<K, V>,
    options: ScanOptions<K> = {},
  ): AsyncIterable<StoredRecord<K, V>> {
    for (let scan = this.#codec.scan(family, options); ; ) {
      const page = await this.#calls.scan(scan, this.#callOptions);
      yield* this.#codec.page(family, page).items;
      if (page.next === undefined) return;
      scan = { ...scan, after: page.next };
    }
  }

  /** Creates or replaces a record, and returns its new revision. */
  async put<K extends Key, V>(
    family: Family<K, V>,
    key: KeyFor<K>,
    value: NoInfer<V>,
    options: PutOptions & WriteOptions = {},
  ): Promise<Positioned<{ revision: number }>> {
    const { callOptions, input } = this.#splitOptions(checkPrecondition(options));
    const put = this.#calls.put({ ...input, ...this.#codec.writing(family, key, value) }, callOptions);
    return andThen(put, ({ revision, position }) => ({ revision, position }));
  }

  /** Deletes a record, and reports whether it existed. */
  async delete<K extends Key>(
    family: Family<K>,
    key: KeyFor<K>,
    options: DeletePrecondition & WriteOptions = {},
  ): Promise<Positioned<{ existed: boolean }>> {
    const { callOptions, input } = this.#splitOptions(checkPrecondition(options));
    const deletion = this.#calls.delete({ ...input, ...this.#codec.address(family, key) }, callOptions);
    return andThen(deletion, ({ deleted, position }) => ({ existed: deleted > 0, position }));
  }

  /** Starts a batch of changes that are applied atomically. */
  batch(): RecordBatch {
    return new RecordBatch(this.#codec, (ops, options) => {
      const { callOptions, input } = this.#splitOptions(options);
      return this.#calls.batch({ ...input, ops }, callOptions);
    });
  }

  /**
   * Keeps these families in memory, and offers the same reads synchronously. It resolves once the follower
   * has caught up with the log.
   */
  follow(families: readonly Family[], options: Omit<StoreOptions, "tenant"> = {}): Promise<FollowedRecords> {
    return followRecords(this.#follow, this.#codec, families, {
      ...options,
      tenant: this.#callOptions.tenant,
    });
  }

  /**
   * Separates the call options from the command's input. Unknown fields go into the input, so that the host
   * refuses a misspelt precondition instead of ignoring it.
   */
  #splitOptions<Options extends WriteOptions>(
    options: Options,
  ): { callOptions: CallOptions; input: Omit<Options, keyof WriteOptions> } {
    const { tenant, lane: defaultLane, timeoutMs: defaultTimeoutMs } = this.#callOptions;
    const {
      id,
      deadline,
      correlationId,
      remember,
      until,
      failFast,
      lane = defaultLane,
      timeoutMs = defaultTimeoutMs,
      ...input
    } = options;
    return {
      callOptions: { id, deadline, correlationId, remember, until, failFast, lane, timeoutMs, tenant },
      input,
    };
  }
}
