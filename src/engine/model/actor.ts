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

/** A state as `create` and `evolve` return it: the lifecycle supplies `status`. */
type Fields<S> = Omit<S, "status">;

type Commands<S> = Record<string, Command<S>>;

/** TypeScript infers nothing through a map over the events. With this, annotating any handler will do. */
type InfersState<S> = Record<string, (state: S, ...rest: never[]) => unknown>;

interface Spec<E extends EventSchemas, C> {
  readonly events: { readonly vocabulary: EventCatalog<E> };
  readonly group: Group;
  readonly lifecycle: AnyStateMachine;
  readonly commands: C;
  /** Raise it when the state's shape or `evolve` changes, so that older snapshots are not used. */
  readonly version?: number;
  /** Brings a state (or a row) of an older version up to date. Needed only where the log is trimmed. */
  migrate?(older: unknown, version: number): unknown;
  /** A restored backup may lack the use of a one-time value, so a restore voids this actor's state. */
  readonly voidOnRestore?: boolean;
  /**
   * What a clock reset does with a state. `restore` brings back one that expired too early, as a deny-list needs.
   * `discard` removes one that may hold a wrong time. By default, a state that has expired stays expired.
   */
  readonly onClockReset?: ClockResetRule;
  /**
   * The most keys (or rows) that one tenant may hold in one partition. A command that would add another
   * is refused as `too_many_keys`, and leaves no entry. Set it where strangers choose the keys.
   */
  readonly mostKeys?: number;
  /** Refusals with these codes are only counted, and a retry is judged afresh, unless they have events or are `audited`. */
  readonly unaudited?: readonly string[];
}

interface StateSpec<E extends EventSchemas, S extends State, C> extends Spec<E, C> {
  /** A state for each key, or a single one for each tenant. */
  readonly per: "key" | "tenant";
  /** In a sharded group, gives the actor self-routing IDs of this three-letter type. */
  readonly idType?: string;
  /** Rewrites an ID that has another spelling than the current one, before it is routed. */
  readonly normaliseId?: (id: string) => string;
  /** The state before the first event, for an actor that is never absent. */
  readonly initial?: NoInfer<Fields<S>>;
  /** The first state, for each event that the lifecycle allows from its initial state. */
  readonly create?: { [T in keyof E]?: (data: EventData<E, T>, at: EventMetadata) => NoInfer<Fields<S>> };
  /** The next state. It may be the given one, changed, since that is a copy. An event that is not listed changes `status` alone. */
  readonly evolve?: {
    [T in keyof E]?: (state: S, data: EventData<E, T>, at: EventMetadata) => NoInfer<Fields<S>>;
  } & InfersState<S>;
  /** From this moment the key reads as absent, and its memory is freed. No event is written. */
  expiresAt?(state: S): number | undefined;
  /** The next thing to do. It derives from state, so it survives a crash. */
  timer?(state: S): Timer<keyof C & string> | undefined;
  readonly indexes?: Record<string, Index<S>>;
}

interface ShardSpec<E extends EventSchemas, Value, C> extends Spec<E, C> {
  /** One set of rows for each shard, updated in place. */
  readonly per: "shard";
  /** Three letters that name the actor in its shards' labels. */
  readonly idType?: string;
  /** Rewrites an ID that has another spelling than the current one, before it is routed. */
  readonly normaliseId?: (id: string) => string;
  /** Also keeps the rows in order of key, so that handlers can `scan` them. For a group placed by tenant. */
  readonly ordered?: boolean;
  readonly evolve: {
    [T in keyof E]?: (rows: WritableRows<Value>, data: EventData<E, T>, at: EventMetadata) => void;
  };
}

const noInput = z.strictObject({});
const get = query({ input: noInput, read: (state: State) => state });

/** Every actor with one state to a key can be read strongly. Define `get` to show less. */
type WithGet<S extends State, C> = C & Omit<{ get: Command<S, typeof noInput, S, "query"> }, keyof C>;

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

/** Finds, when an actor is defined, the mistakes that would otherwise surface in production. */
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
