// The types of actors and commands. They refer to each other, so separate files would form an import cycle.

import type { z } from "zod";
import type { Decision, Refusal } from "./decision.js";
import type { EventCatalog, EventSchemas } from "./events.js";
import type { Group } from "./group.js";
import type { Lifecycle } from "./lifecycle.js";
import type { Found, Index } from "./rows.js";
import type { Topology } from "./sharding/shard-plan.js";
import type { Vault } from "./vault.js";

/** An actor type (an aggregate), in the form that the engine runs. Create one with `defineActor`. */
export interface Actor<
  E extends EventSchemas = EventSchemas,
  S = unknown,
  C = Record<string, Command>,
  Per = "key" | "tenant" | "shard",
> {
  readonly name: string;
  readonly per: Per;
  readonly group: Group;
  readonly idType: string | undefined;
  readonly normaliseId: ((id: string) => string) | undefined;
  readonly ordered: boolean;
  readonly version: number;
  readonly voidOnRestore: boolean;
  readonly onClockReset: ClockResetRule | undefined;
  readonly mostKeys: number | undefined;
  readonly unaudited: readonly string[];
  readonly vocabulary: EventCatalog<E>;
  readonly lifecycle: Lifecycle;
  readonly commands: C;
  readonly indexes: Readonly<Record<string, Index>>;
  readonly initial: S | undefined;
  readonly create: Partial<Record<string, Bivariant<[data: unknown, at: EventMetadata], object>>>;
  readonly evolve: Partial<
    Record<string, Bivariant<[state: unknown, data: unknown, at: EventMetadata], unknown>>
  >;
  expiresAt?(state: unknown): number | undefined;
  timer?(state: unknown): Timer | undefined;
  migrate?(older: unknown, version: number): unknown;
}

/**
 * The type of a user's handler that the engine calls with `unknown` arguments. The handler's parameter types were
 * already checked where it was defined. This is declared as a method because TypeScript checks method parameters
 * bivariantly, so a handler for one specific event can be assigned without a cast.
 */
export type Bivariant<Parameters extends unknown[], Out> = { call(...parameters: Parameters): Out }["call"];

/** The type of an actor's state. */
export type StateOf<A extends Actor> = NonNullable<A["initial"]>;

/** Where and when an event happened. */
export interface EventMetadata {
  readonly time: number;
  readonly tenant: string;
  readonly key: string;
}

/** An actor's `onClockReset` function. It is declared as a method for the same reason as `Bivariant`. */
export type ClockResetRule = { rule(state: unknown): "restore" | "discard" | undefined }["rule"];

/** A command that an actor schedules for itself, to be sent at the time `at`. */
export interface Timer<Name extends string = string> {
  readonly at: number;
  readonly command: Name;
  readonly data?: object;
}

interface CommandInfo {
  readonly tenant: string;
  readonly caller: string;
  /** Empty for an actor that has no keys. */
  readonly key: string;
}

/** The context that a command handler receives with its state and input. */
export interface Context<Prepared = undefined> extends CommandInfo {
  /** The commit's time, in milliseconds since 1970. It never goes backwards within a partition. */
  readonly now: number;
  readonly deployment: { readonly regions: readonly string[]; readonly actors: readonly Actor[] };
  /** The result of the command's `prepare` step. */
  readonly prepared: Prepared;
  /** Returns the state of any actor in this shard. */
  stateOf<A extends Actor>(actor: A, key?: string): StateOf<A> | undefined;
  /** Looks up a value in an index, and returns this shard's matching unexpired states, sorted by key. */
  find<S>(index: Index<S>, value: string): Found<S>[];
  /** Whether any state that `find` would return passes the test. It stops at the first match. */
  some<S>(index: Index<S>, value: string, test: (state: S) => boolean): boolean;
  /** Returns a new key for an actor in this shard. The key is derived from the command ID, so it is not secret. */
  newKey(actor: Actor): string;
}

/**
 * The context that a `prepare` step receives. `stateOf`, `find` and `some` read the shard at the time of the
 * call. Other commands may change the shard before `decide` runs.
 */
export interface PrepareContext<S> extends CommandInfo, Vault, Pick<Context, "stateOf" | "find" | "some"> {
  /** The time when the step began. Calculate lifetimes from the `now` that `decide` receives, not from this one. */
  readonly now: number;
  readonly deployment: Context["deployment"];
  readonly topology: Topology;
  /** The state when the command arrived. It may change before `decide` runs, so `decide` must check it again. */
  readonly state: S | undefined;
  /** Aborted when the step times out. */
  readonly signal: AbortSignal;
  /**
   * Sends a command to any actor as the caller `_actor-<name>`, and resolves to its outcome. The sent command is
   * not undone if this command later fails. If the step runs twice, it sends the command twice.
   */
  send(command: FollowUp): Promise<FollowUpReply>;
}

/**
 * The value that is hashed to choose a shard. A shard plan can salt a busy key to spread it over all shards. In
 * the pair form, `spread` then chooses the shard, and commands with the same `spread` stay together.
 */
export type ShardKey = string | readonly [key: string, spread: string];

/** The parts of a command's definition other than its handler. */
export interface CommandOptions<S, Input extends z.ZodType, Prepared> {
  readonly input: Input;
  /**
   * Chooses the shard for a command that has no key, in a sharded group. By default, a new ID may be created in
   * any shard.
   */
  shardBy?(input: z.output<Input>): ShardKey;
  /** Derives the key from input that must not appear in the log, such as a short code. Requires `directOnly`. */
  keyedBy?(input: z.output<Input>, mac: Vault["mac"]): string;
  /**
   * Checks the data before it is converted to JSON. If it throws, the command is not sent. It runs only in
   * clients that have the actor's definition.
   */
  beforeSending?(data: unknown): void;
  /**
   * Does impure work before `decide`, such as generating random values, signing or fetching. It does not block
   * the partition's other commands. It may run twice.
   */
  prepare?(input: z.output<Input>, context: PrepareContext<S>): Prepared | Promise<Prepared>;
  /**
   * Sends the command in its own message. Set this if `prepare` can take seconds. The replies to one message are
   * sent together, so a slow command would delay the others.
   */
  readonly alone?: boolean;
  /** Rejects the command on the queued lane, which would store it. Set this if the input contains a secret. */
  readonly directOnly?: boolean;
  /** Keeps a secret result out of the log. The caller still receives the result, once the commit is stored. */
  readonly secretResult?: boolean;
  /** Only the actor's own timer may send the command. */
  readonly internal?: boolean;
  /** Logs the refusal when the command's key does not exist. By default, such a refusal is only counted. */
  readonly auditUnknownKeys?: boolean;
}

/**
 * - `change` requires the key to exist.
 * - `create` requires the key not to exist. If the command has no key, a new one is generated.
 * - `upsert` works whether or not the key exists.
 * - `query` is a strong read, and is not logged.
 * - `search` is a strong read of an index, across all of a tenant's shards. It takes no key.
 */
export type CommandKind = "change" | "create" | "upsert" | "query" | "search";

/** A command's definition. Create one with `command`, `query` or `search`. */
export interface Command<
  S = unknown,
  Input extends z.ZodType = z.ZodType,
  R extends object = object,
  Kind extends CommandKind = CommandKind,
> extends CommandOptions<S, Input, unknown> {
  readonly kind: Kind;
  decide(state: S, input: z.output<Input>, context: Context<unknown>): Decision<R>;
}

/** A command that a reaction or a prepare step sends. It goes to the current tenant unless `tenant` is set. */
export interface FollowUp {
  readonly actor: string;
  readonly key?: string | undefined;
  readonly command: string;
  readonly data?: unknown;
  readonly tenant?: string | undefined;
  readonly remember?: "24h" | undefined;
}

export type FollowUpReply =
  | { readonly ok: true; readonly result: Record<string, unknown> }
  | { readonly ok: false; readonly error: Refusal };
