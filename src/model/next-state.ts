import type { Actor, Occasion } from "./actor.js";
import { LatchlogError } from "./errors.js";
import { isRecord } from "./json.js";
import type { State } from "./shard.js";

/** A key's state after one event. Undefined, before or after, is absence. */
export function nextState(
  actor: Actor,
  held: unknown,
  type: string,
  data: unknown,
  at: Occasion,
): State | undefined {
  const { lifecycle, initial } = actor;
  const state = held ?? initial;
  const status = lifecycle.step(isRecord(state) ? String(state.status) : lifecycle.initial, type);
  // For an actor that can be absent, the lifecycle's initial state is absence.
  if (initial === undefined && status === lifecycle.initial) return undefined;
  const handler = actor.evolve[type];
  const fields =
    state === undefined ? actor.create[type]?.(data, at) : handler ? handler(state, data, at) : state;
  if (!isRecord(fields)) {
    throw new LatchlogError("invalid_definition", `${actor.name} returned no state for ${type}`);
  }
  if (hasStatus(fields, status)) return fields;
  // The spread comes last. In Node 20, adding a field after one gives each state a hidden class of its
  // own, which takes microseconds.
  const next = { status, ...fields };
  next.status = status;
  return next;
}

function hasStatus(fields: object, status: string): fields is State {
  return "status" in fields && fields.status === status;
}
