import { LatchlogError } from "../base/errors.js";
import { assertName, type EventData } from "./events.js";
import { nextState } from "./next-state.js";
import type { Rows } from "./rows.js";
import type { Actor, Bivariant, EventMetadata, StateOf } from "./types.js";
import { synchronous } from "./user-code/synchronous.js";

/** The tenant, key and expiry of a state from a snapshot. For a per-shard actor, `key` is the row's key. */
export interface SeedMetadata {
  readonly tenant: string;
  readonly key: string;
  readonly expiresAt: number | undefined;
}

/** How one actor type's events change a projection's model. Create one with `fold`. */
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
   * Adds one state from a snapshot to the model. It must have the same effect as that state's events. With
   * `seed`, the projection starts from a snapshot and reads only the later commits. Without it, the projection
   * reads the whole log.
   */
  seed?(model: Model, state: Stored<A>, metadata: SeedMetadata): void;
}

/** Lets a projection's read functions check how up to date their follower is. */
export interface Freshness {
  /** The tenant whose events the model holds. Undefined if the model holds every tenant's events. */
  readonly tenant?: string | undefined;
  /** Whether the model is currently within its staleness bound. If it is not, a security check must refuse. */
  isFresh(): boolean;
  /** Throws `stale` if the model is not fresh. Use it in reads whose result cannot report staleness. */
  assertFresh(): void;
  /**
   * Resolves once the model includes everything committed before the call. Concurrent calls share one check. It
   * rejects at once while the connection to NATS is down.
   */
  catchUp(): Promise<void>;
  now(): number;
}

export type Reads = Record<string, Bivariant<never[], unknown>>;

/** A read model: a fold over events, with synchronous reads. Create one with `defineProjection`. */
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

/**
 * Wraps a fold so that it throws if a handler returns a promise. Folds are not awaited, so an asynchronous
 * handler could fail unnoticed or finish out of order.
 */
function requireSynchronous<Model>(name: string, fold: Fold<Model>): Fold<Model> {
  const on: Fold<Model>["on"] = {};
  for (const type of Object.keys(fold.on)) {
    on[type] = (model, data, at) => synchronous(fold.on[type]?.(model, data, at), name, "fold");
  }
  const seed: Fold<Model>["seed"] = (model, state, metadata) =>
    synchronous(fold.seed?.(model, state, metadata), name, "seed");
  return { actor: fold.actor, on, seed: fold.seed && seed };
}

/** Identifies one state of an actor. */
export type StateKey = Pick<EventMetadata, "tenant" | "key">;

/** Reads and writes an actor's states in a projection's model, which may store them in any form. */
export interface StateAccess<Model, S> {
  get(model: Model, at: EventMetadata): S | undefined;
  /** Stores a state. If `state` is undefined, the key has been deleted. */
  set(model: Model, stateKey: StateKey, state: S | undefined): void;
}

/**
 * Creates a fold that keeps a copy of an actor's states, by running the actor's own `evolve`. Events and
 * snapshots therefore always give the same model. It does not support per-shard actors. If the actor's states
 * expire, `access.get` must return undefined for a state that had expired at the time of the event.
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
