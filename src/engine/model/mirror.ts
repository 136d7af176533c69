import type { Actor, EventMetadata, StateOf } from "./actor.js";
import { nextState } from "./next-state.js";
import type { Fold } from "./projection.js";
import { synchronous } from "./rules.js";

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
