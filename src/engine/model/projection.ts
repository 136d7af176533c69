import { LatchlogError } from "../base/errors.js";
import { assertName, type EventData } from "./events.js";
import { nextState } from "./next-state.js";
import type { Rows } from "./rows.js";
import type { Actor, Bivariant, EventMetadata, StateOf } from "./types.js";
import { synchronous } from "./user-code/synchronous.js";

/** Where a state in a snapshot belongs. For a per-shard actor, `key` is the row's. */
export interface SeedMetadata {
  readonly tenant: string;
  readonly key: string;
  readonly expiresAt: number | undefined;
}

/** How one actor type's events change a projection's model. Make one with `fold`. */
export interface Fold<Model = unknown> {
  readonly actor: Actor;
  readonly on: Partial<Record<string, Bivariant<[model: Model, data: unknown, at: EventMetadata], void>>>;
  seed?(model: Model, state: unknown, metadata: SeedMetadata): void;
}

type SchemasOf<A extends Actor> = A["vocabulary"]["schemas"];
type Stored<A extends Actor> = StateOf<A> extends Rows<infer Value> ? Value : StateOf<A>;

export interface FoldSpec<Model, A extends Actor> {
  /** Updates the model in place. Events that are not listed leave it as it is. */
  readonly on: {
    [T in keyof SchemasOf<A>]?: (model: Model, data: EventData<SchemasOf<A>, T>, at: EventMetadata) => void;
  };
  /**
   * Takes in one state from a snapshot, with the effect that its events would have had. With it the
   * projection starts from a snapshot and the log's tail; without, it needs the whole log.
   */
  seed?(model: Model, state: Stored<A>, metadata: SeedMetadata): void;
}

/** What a projection's reads may ask of the follower that keeps it. */
export interface Freshness {
  /** The one tenant whose events the model holds. Not set where it holds every tenant's. */
  readonly tenant?: string | undefined;
  /** Whether the model is within its staleness bound at this instant. A security check refuses if not. */
  isFresh(): boolean;
  /** Throws `stale` if it is not, for reads that have no answer of their own for that. */
  assertFresh(): void;
  /** Resolves once the model holds all that was committed before the call. Calls share their checks. */
  catchUp(): Promise<void>;
  now(): number;
}

export type Reads = Record<string, Bivariant<never[], unknown>>;

/** A read model: a fold over events, with synchronous reads. Make one with `defineProjection`. */
export interface Projection<R extends Reads = Reads, Model = unknown> {
  readonly name: string;
  readonly version: number;
  readonly folds: readonly Fold<Model>[];
  initial(): Model;
  reads(model: Model, freshness: Freshness): R;
}

interface ProjectionSpec<R extends Reads, Model> {
  readonly name: string;
  readonly version?: number;
  initial(): Model;
  folds(fold: <A extends Actor>(actor: A, spec: FoldSpec<Model, A>) => Fold<Model>): Fold<Model>[];
  reads(model: Model, freshness: Freshness): R;
}

export function defineProjection<Model, R extends Reads>(
  spec: ProjectionSpec<R, Model>,
): Projection<R, Model> {
  assertName(spec.name, "projection", /^[a-z]/, "apiKeyIndex");
  const folds = spec.folds((actor, { on, seed }) => ({ actor, on, seed }));
  const names = new Set(folds.map(({ actor }) => actor.name));
  if (names.size === 0 || names.size < folds.length) {
    throw new LatchlogError("invalid_definition", `${spec.name} needs one fold for each actor that it reads`);
  }
  for (const { actor, on } of folds) {
    const unknownType = Object.keys(on).find((type) => !actor.vocabulary.types.has(type));
    if (unknownType === undefined) continue;
    throw new LatchlogError(
      "invalid_definition",
      `${spec.name} folds ${unknownType}, which ${actor.name} lacks`,
    );
  }
  const { name } = spec;
  return {
    name,
    version: spec.version ?? 1,
    folds: folds.map((fold) => requireSynchronous(name, fold)),
    initial: () => synchronous(spec.initial(), name, "initial"),
    reads: (model, freshness) => synchronous(spec.reads(model, freshness), name, "reads"),
  };
}

/** Nobody waits for a fold, so one that returned a promise could fail unseen, or finish out of order. */
function requireSynchronous<Model>(name: string, fold: Fold<Model>): Fold<Model> {
  const on: Fold<Model>["on"] = {};
  for (const type of Object.keys(fold.on)) {
    on[type] = (model, data, at) => synchronous(fold.on[type]?.(model, data, at), name, "fold");
  }
  const seed: Fold<Model>["seed"] = (model, state, metadata) =>
    synchronous(fold.seed?.(model, state, metadata), name, "seed");
  return { actor: fold.actor, on, seed: fold.seed && seed };
}

/** Whose state it is. */
export type StateKey = Pick<EventMetadata, "tenant" | "key">;

/** Where a projection keeps an actor's states, in whatever form suits its reads. */
export interface StateAccess<Model, S> {
  get(model: Model, at: EventMetadata): S | undefined;
  /** No state means that the key is gone. */
  set(model: Model, stateKey: StateKey, state: S | undefined): void;
}

/**
 * A fold that runs the actor's own `evolve` and hands over each new state, so that events and
 * snapshots cannot have different effects. For actors with a state to a key. If that expires,
 * the shelf must give none for a state that had expired by the time of the event.
 */
export function mirror<Model, A extends Actor & { per: "key" | "tenant" }>(
  actor: A,
  access: StateAccess<Model, StateOf<A>>,
): Fold<Model>;
export function mirror<Model>(actor: Actor, access: StateAccess<Model, unknown>): Fold<Model> {
  const on: Fold<Model>["on"] = {};
  for (const type of actor.vocabulary.types.keys()) {
    on[type] = (model, data, at) => {
      const current = synchronous(access.get(model, at), "a mirror", "get");
      return access.set(model, at, nextState(actor, current, type, data, at));
    };
  }
  return { actor, on, seed: (model, state, metadata) => access.set(model, metadata, state) };
}
