import type { z } from "zod";
import { assertSerialisable } from "../base/json.js";
import type { Actor, StateOf } from "./actor.js";
import { accept, type Decision, type Refused, type Result } from "./decision.js";
import type { FollowUp, FollowUpReply } from "./reaction.js";
import type { Found, Index } from "./rows.js";
import { synchronous } from "./rules.js";
import type { Topology } from "./sharding/shard-plan.js";
import type { Vault } from "./vault.js";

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

interface CommandOptions<S, Input extends z.ZodType, Prepared> {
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

type Handler<S, Input extends z.ZodType, Prepared, Out> = (
  state: S,
  input: z.output<Input>,
  context: Context<Prepared>,
) => Out;

/** A command to a key that exists, or to an actor that always does. Any other key is `not_found`. */
export function command<S, Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<S, Input, Prepared> & { decide: Handler<S, Input, Prepared, Decision<R>> },
): Command<S, Input, R, "change"> {
  return { ...spec, kind: "change" };
}

/**
 * A command that brings a key into being. One that exists is `already_exists`. It sees no state, and
 * says `never` for it, so that the actor's state is inferred from its other commands.
 */
command.create = <Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<unknown, Input, Prepared> & {
    decide(input: z.output<Input>, context: Context<Prepared>): Decision<R>;
  },
): Command<never, Input, R, "create"> => {
  const decide: Handler<unknown, Input, Prepared, Decision<R>> = (_, input, context) =>
    spec.decide(input, context);
  return { ...spec, kind: "create", decide };
};

/** A command to a key that may or may not exist. */
command.upsert = <S, Input extends z.ZodType, R extends object, Prepared = undefined>(
  spec: CommandOptions<S, Input, Prepared> & { decide: Handler<S | undefined, Input, Prepared, Decision<R>> },
): Command<S, Input, R, "upsert"> => ({ ...spec, kind: "upsert" });

/** A strong read: it sees every command acknowledged before it, and leaves no audit entry. */
export function query<S, Input extends z.ZodType, R extends Result, Prepared = undefined>(
  spec: Pick<
    CommandOptions<S, Input, Prepared>,
    "input" | "shardBy" | "keyedBy" | "directOnly" | "prepare"
  > & {
    read: Handler<S, Input, Prepared, R | Refused>;
  },
): Command<S, Input, R, "query"> {
  const { read, ...options } = spec;
  const decide: Handler<S, Input, Prepared, Decision<R>> = (state, input, context) => {
    const returned = synchronous(read(state, input, context), "a query", "read");
    return isRefused(returned) ? returned : accept().returning(returned);
  };
  return { ...options, kind: "query", decide };
}

/** What a sender checks before the data becomes JSON. `command` is undefined if it does not know the actor. */
export function checkBeforeSending(command: Command | undefined, data: unknown): void {
  synchronous(command?.beforeSending?.(data), "a command", "beforeSending");
  assertSerialisable(data, "data");
}

/** The key that a command makes from its input, if it is `keyed`. */
export function derivedKey(command: Command, input: unknown, vault: Vault): string | undefined {
  return synchronous(command.keyedBy?.(input, vault.mac), "a command", "keyedBy");
}

export function isRead({ kind }: Pick<Command, "kind">): boolean {
  return kind === "query" || kind === "search";
}

/**
 * Which commands this one may share a message with on the direct lane, where a message's replies come
 * together: none, others that have a prepare step, or (undefined) others that have not.
 */
export function batchClassOf({ prepare, alone }: Command): "slow" | "none" | undefined {
  return alone ? "none" : prepare && "slow";
}

/** A result is plain data, so only a refusal has methods. */
function isRefused(returned: object): returned is Refused {
  return "detailing" in returned && typeof returned.detailing === "function";
}
