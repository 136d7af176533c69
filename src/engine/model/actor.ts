import type { AnyStateMachine } from "xstate";
import { z } from "zod";
import { LatchlogError } from "../base/errors.js";
import { query } from "./command.js";
import { assertName, type EventCatalog, type EventData, type EventSchemas } from "./events.js";
import type { Group } from "./group.js";
import { Lifecycle } from "./lifecycle.js";
import type { Index, Rows, State, WritableRows } from "./rows.js";
import type { Actor, ClockResetRule, Command, EventMetadata, Timer } from "./types.js";
import { copyOf } from "./user-code/copy.js";

/** The state that `create` and `evolve` return. It omits `status`, which the lifecycle sets. */
type Fields<S> = Omit<S, "status">;

type Commands<S> = Record<string, Command<S>>;

/**
 * Lets TypeScript infer the state type from any one annotated `evolve` handler. TypeScript cannot infer it
 * through the mapped type over the events.
 */
type InfersState<S> = Record<string, (state: S, ...rest: never[]) => unknown>;

interface Spec<E extends EventSchemas, C> {
  readonly events: { readonly vocabulary: EventCatalog<E> };
  readonly group: Group;
  readonly lifecycle: AnyStateMachine;
  readonly commands: C;
  /** Increase this when the state's shape or `evolve` changes, so that older snapshots are not used. */
  readonly version?: number;
  /** Upgrades a state or row from an older version. It is needed only if the group's log is trimmed. */
  migrate?(older: unknown, version: number): unknown;
  /**
   * Discards this actor's state when a backup is restored. Set it for one-time values, because a value may have
   * been used after the backup was taken.
   */
  readonly voidOnRestore?: boolean;
  /**
   * Chooses what a clock reset does with a state. `restore` brings back a state that expired too early, which a
   * deny-list needs. `discard` removes a state that may contain a wrong time. By default, an expired state stays
   * expired.
   */
  readonly onClockReset?: ClockResetRule;
  /**
   * The maximum number of keys or rows that one tenant may have in one partition. A command that would exceed it
   * fails with `too_many_keys`, and is not logged. Set it if untrusted users can choose the keys.
   */
  readonly mostKeys?: number;
  /**
   * Refusals with these codes are counted but not logged, so a retry is decided again. A refusal that has events
   * or is `audited` is always logged.
   */
  readonly unaudited?: readonly string[];
}

interface StateSpec<E extends EventSchemas, S extends State, C> extends Spec<E, C> {
  /** Whether the actor has one state for each key, or one for each tenant. */
  readonly per: "key" | "tenant";
  /** In a sharded group, gives the actor self-routing IDs of this three-letter type. */
  readonly idType?: string;
  /** Converts an ID in an older format to the current format, before it is routed. */
  readonly normaliseId?: (id: string) => string;
  /** The state before the first event. An actor with an initial state always exists. */
  readonly initial?: NoInfer<Fields<S>>;
  /** Builds the first state. It needs a handler for each event that leaves the lifecycle's initial state. */
  readonly create?: { [T in keyof E]?: (data: EventData<E, T>, at: EventMetadata) => NoInfer<Fields<S>> };
  /**
   * Returns the next state. A handler receives a copy of the state, so it may change that copy and return it. An
   * event with no handler changes only `status`.
   */
  readonly evolve?: {
    [T in keyof E]?: (state: S, data: EventData<E, T>, at: EventMetadata) => NoInfer<Fields<S>>;
  } & InfersState<S>;
  /**
   * Returns the time when the state expires. The key then reads as absent, and its memory is freed. No event is
   * written.
   */
  expiresAt?(state: S): number | undefined;
  /** Returns the next command to schedule. The timer is derived from the state, so it survives a crash. */
  timer?(state: S): Timer<keyof C & string> | undefined;
  readonly indexes?: Record<string, Index<S>>;
}

interface ShardSpec<E extends EventSchemas, Value, C> extends Spec<E, C> {
  /** The actor has one set of rows for each shard, which `evolve` updates in place. */
  readonly per: "shard";
  /** Three letters that identify the actor in shard labels. */
  readonly idType?: string;
  /** Converts an ID in an older format to the current format, before it is routed. */
  readonly normaliseId?: (id: string) => string;
  /** Keeps the rows sorted by key, so that handlers can `scan` them. The group must be placed by tenant. */
  readonly ordered?: boolean;
  readonly evolve: {
    [T in keyof E]?: (rows: WritableRows<Value>, data: EventData<E, T>, at: EventMetadata) => void;
  };
}

const noInput = z.strictObject({});
const get = query({ input: noInput, read: (state: State) => state });

/** Adds a default `get` query, which returns the whole state. An actor can define its own `get` to return less. */
type WithGet<S extends State, C> = C & Omit<{ get: Command<S, typeof noInput, S, "query"> }, keyof C>;

/**
 * Defines an actor type from its events, lifecycle, state handlers and commands. Throws `invalid_definition` if
 * they are inconsistent.
 */
export function defineActor<E extends EventSchemas, Value, C extends Commands<Rows<Value>>>(
  spec: ShardSpec<E, Value, C> & { commands: Commands<Rows<Value>> },
): Actor<E, Rows<Value>, C, "shard">;
export function defineActor<
  E extends EventSchemas,
  S extends State,
  C extends Commands<S>,
  Per extends "key" | "tenant",
>(spec: StateSpec<E, S, C> & { per: Per; commands: Commands<S> }): Actor<E, S, WithGet<S, C>, Per>;
export function defineActor(
  spec: Spec<EventSchemas, Commands<unknown>> &
    Pick<Actor, "per"> &
    Partial<
      Pick<
        Actor,
        "idType" | "normaliseId" | "ordered" | "indexes" | "create" | "evolve" | "expiresAt" | "timer"
      >
    > & {
      initial?: object;
    },
): Actor {
  const { vocabulary } = spec.events;
  const lifecycle = new Lifecycle(vocabulary.actor, spec.lifecycle, [...vocabulary.types.keys()]);
  const actor: Actor = {
    name: vocabulary.actor,
    per: spec.per,
    group: spec.group,
    idType: spec.idType,
    normaliseId: spec.normaliseId,
    ordered: spec.ordered ?? false,
    version: spec.version ?? 1,
    voidOnRestore: spec.voidOnRestore ?? false,
    onClockReset: spec.onClockReset,
    mostKeys: spec.mostKeys,
    unaudited: spec.unaudited ?? [],
    vocabulary,
    lifecycle,
    commands: spec.per === "shard" ? spec.commands : { get, ...spec.commands },
    indexes: spec.indexes ?? {},
    initial: spec.initial && copyOf({ ...spec.initial, status: lifecycle.initial }),
    create: spec.create ?? {},
    evolve: spec.evolve ?? {},
    expiresAt: spec.expiresAt,
    timer: spec.timer,
    migrate: spec.migrate,
  };
  assertValidActor(actor);
  return actor;
}

/** Validates an actor when it is defined, to catch mistakes that would otherwise appear only in production. */
function assertValidActor(actor: Actor): void {
  for (const name of Object.keys(actor.commands)) assertName(name, "command", /^[a-z]/, "revoke");
  const problem = placementProblem(actor) ?? stateProblem(actor) ?? commandProblem(actor);
  if (problem !== undefined) throw new LatchlogError("invalid_definition", `${actor.name} ${problem}`);
}

function placementProblem({ per, group, idType, indexes, ordered }: Actor): string | undefined {
  if (per !== "key" && per !== "tenant" && per !== "shard") return 'needs per: "key", "tenant" or "shard"';
  if (per === "tenant" && group.placement !== "tenant") {
    return `is a singleton, which the ${group.placement} group "${group.name}" would split`;
  }
  if (group.placement === "hashed" && (per === "shard" || Object.keys(indexes).length > 0)) {
    return `spans keys, but in the hashed group "${group.name}" each key stands alone`;
  }
  if (ordered && (per !== "shard" || group.placement !== "tenant")) {
    return 'is ordered, so it needs per: "shard", and a group that keeps a tenant\'s rows together';
  }
  if (idType === undefined) return undefined;
  if (group.placement !== "sharded") return "has an idType, but no keys in a sharded group";
  return /^[a-z]{3}$/.test(idType) ? undefined : "needs an idType of three lower-case letters";
}

function stateProblem(actor: Actor): string | undefined {
  const { lifecycle, vocabulary, create, evolve } = actor;
  if (!Number.isInteger(actor.version) || actor.version < 1) return "needs a whole version, from 1";
  const { mostKeys = 1 } = actor;
  if (!Number.isInteger(mostKeys) || mostKeys < 1) return "needs a whole mostKeys, from 1";
  const unknownType = [...Object.keys(create), ...Object.keys(evolve)].find(
    (type) => !vocabulary.types.has(type),
  );
  if (unknownType !== undefined) return `handles ${unknownType}, which is not one of its events`;
  if (actor.per === "shard" || actor.initial !== undefined) return undefined;
  for (const [type, next] of lifecycle.steps.get(lifecycle.initial) ?? []) {
    if (next !== lifecycle.initial && create[type] === undefined) {
      return `can begin with ${type}, so it needs create.${type} or an initial state`;
    }
  }
  return undefined;
}

function commandProblem({ per, group, idType, initial, commands }: Actor): string | undefined {
  for (const [name, command] of Object.entries(commands)) {
    if (command.kind === "create" && (per === "shard" || initial !== undefined)) {
      return `always exists, so ${name} cannot create it`;
    }
    if (group.placement === "sharded" && per === "shard" && command.shardBy === undefined) {
      return `is sharded, so ${name} needs shardBy`;
    }
    if (group.placement === "sharded" && per === "shard" && command.prepare) {
      return `has rows in many shards, so ${name} must be able to decide without a prepare step`;
    }
    if (command.keyedBy && (per !== "key" || idType !== undefined || !command.directOnly)) {
      return `makes the key of ${name} itself, so it needs keys that are not IDs, and directOnly`;
    }
  }
  return undefined;
}
