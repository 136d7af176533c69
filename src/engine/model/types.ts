// The types of actors and commands. They refer to each other, so separate files would form an import cycle.

import type { z } from "zod";
import type { Decision, Refusal } from "./decision.js";
import type { EventCatalog, EventSchemas } from "./events.js";
import type { Group } from "./group.js";
import type { Lifecycle } from "./lifecycle.js";
import type { Found, Index } from "./rows.js";
import type { Topology } from "./sharding/shard-plan.js";
import type { Vault } from "./vault.js";

/** An actor type, as the engine runs it. Make one with `defineActor`. */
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
 * A function that the engine calls untyped, since its definition has checked its parameters. It is the type
 * of a method, whose parameters TypeScript compares both ways, so a handler of one event fits with no cast.
 */
export type Bivariant<Parameters extends unknown[], Out> = { call(...parameters: Parameters): Out }["call"];

export type StateOf<A extends Actor> = NonNullable<A["initial"]>;

/** Where and when an event happened. */
export interface EventMetadata {
  readonly time: number;
  readonly tenant: string;
  readonly key: string;
}

export type ClockResetRule = { rule(state: unknown): "restore" | "discard" | undefined }["rule"];

/** A command that an actor sends itself when the time comes. */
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

/** What a handler may know besides its state and input. */
export interface Context<Prepared = undefined> extends CommandInfo {
  /** The commit's time, in milliseconds since 1970. It never goes backwards within a partition. */
  readonly now: number;
  readonly deployment: { readonly regions: readonly string[]; readonly actors: readonly Actor[] };
  /** What the command's `prepare` step resolved to. */
  readonly prepared: Prepared;
  /** The state of any actor in this shard. */
  stateOf<A extends Actor>(actor: A, key?: string): StateOf<A> | undefined;
  /** The live keys in this shard that an index lists under a value, in order of key. */
  find<S>(index: Index<S>, value: string): Found<S>[];
  /** Whether `find` would give a state that passes the test. It stops at the first that does. */
  some<S>(index: Index<S>, value: string, test: (state: S) => boolean): boolean;
  /** A new key for an actor in this shard. It derives from the command's ID, and is no secret. */
  newKey(actor: Actor): string;
}

/** `stateOf`, `find` and `some` see the shard as it is when they are called, which `decide` may no longer find. */
export interface PrepareContext<S> extends CommandInfo, Vault, Pick<Context, "stateOf" | "find" | "some"> {
  /** The time when the step began. Lifetimes count from `decide`'s. */
  readonly now: number;
  readonly deployment: Context["deployment"];
  readonly topology: Topology;
  /** The state when the command arrived. It may change before `decide` runs, which has the last word. */
  readonly state: S | undefined;
  /** Aborted when the step has run out of time. */
  readonly signal: AbortSignal;
  /**
   * Sends a command to any actor, as `_actor-<name>`, and resolves to its outcome. That stands whatever
   * becomes of this command, and a step that runs twice sends it twice.
   */
  send(command: FollowUp): Promise<FollowUpReply>;
}

/** A pair is a key, and what tells its commands apart if the key has a salt that spreads it over shards. */
export type ShardKey = string | readonly [key: string, spread: string];

export interface CommandOptions<S, Input extends z.ZodType, Prepared> {
  readonly input: Input;
  /** In a sharded group, places a command that comes without a key. A new ID goes anywhere by default. */
  shardBy?(input: z.output<Input>): ShardKey;
  /** Makes the key from input that the log must not show, such as a short code. Needs `directOnly`. */
  keyedBy?(input: z.output<Input>, mac: Vault["mac"]): string;
  /** Runs in a client that knows the actor, on data that JSON has yet to change. It throws to send nothing. */
  beforeSending?(data: unknown): void;
  /** Randomness, signing and fetching happen here, off the partition's loop. It may run twice. */
  prepare?(input: z.output<Input>, context: PrepareContext<S>): Prepared | Promise<Prepared>;
  /** `prepare` may wait for seconds, so the command shares no message, whose replies come together. */
  readonly alone?: boolean;
  /** The input holds a secret, so the command is refused on the queued lane, which would store it. */
  readonly directOnly?: boolean;
  /** The result is a secret: it is sent once the commit is stored, and is itself never stored. */
  readonly secretResult?: boolean;
  /** Only the actor's own timer may send the command. */
  readonly internal?: boolean;
  /** A refusal for an unknown key becomes an audit entry. By default it is only counted. */
  readonly auditUnknownKeys?: boolean;
}

/**
 * - `change` needs the key to exist.
 * - `create` needs it not to, and gets a new key if it brings none.
 * - `upsert` takes either.
 * - `query` is a strong read, which leaves no entry.
 * - `search` is a strong read of an index, across all of a tenant's shards. It takes no key.
 */
export type CommandKind = "change" | "create" | "upsert" | "query" | "search";

export interface Command<
  S = unknown,
  Input extends z.ZodType = z.ZodType,
  R extends object = object,
  Kind extends CommandKind = CommandKind,
> extends CommandOptions<S, Input, unknown> {
  readonly kind: Kind;
  decide(state: S, input: z.output<Input>, context: Context<unknown>): Decision<R>;
}

/** A command from a reaction. It goes to the event's tenant unless it names another. */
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
