import { LatchlogError } from "../base/errors.js";
import { assertPlainJson, isOrdinaryObject, isRecord } from "../base/json.js";
import type { State } from "./rows.js";
import type { Actor, EventMetadata } from "./types.js";
import { copyOf } from "./user-code/copy.js";
import { isolate, isolateLazily, isPure } from "./user-code/isolate.js";
import { discardIfPromise, synchronous } from "./user-code/synchronous.js";

/**
 * Returns a key's state after one event, without changing `current` or `data`. An undefined state means that the
 * key is absent. With `isReplay`, the rules for a handler's result are not enforced, because a committed log must
 * always load.
 */
export function nextState(
  actor: Actor,
  current: unknown,
  type: string,
  data: unknown,
  at: EventMetadata,
  isReplay = false,
): State | undefined {
  const { lifecycle, initial } = actor;
  const state = current === undefined || current === null ? copyOf(initial) : isolate(actor, current);
  const status = lifecycle.step(isRecord(state) ? String(state.status) : lifecycle.initial, type);
  // If the actor has no initial state, returning to the lifecycle's initial status deletes the key.
  if (initial === undefined && status === lifecycle.initial) return undefined;
  const fields = isPure(actor)
    ? runHandler(actor, state, type, data, at)
    : runHandler(actor, state, type, copyOf(data), { ...at });
  if (!isRecord(fields)) {
    throw new LatchlogError("invalid_definition", `${actor.name} returned no state for ${type}`);
  }
  if (isPure(actor)) return withStatus(fields, status);
  if (isReplay) discardIfPromise(fields);
  else {
    synchronous(fields, actor.name, `handler of ${type}`);
    // Check this before adding the status. That would turn a Set or a Date into a plain object, and hide the
    // mistake.
    if (!isOrdinaryObject(fields)) assertPlainJson(fields, `${actor.name}'s state`);
  }
  return copyOf(withStatus(fields, status));
}

/** Returns the time when a state expires, or undefined if it never does. */
export function expiryOf(actor: Actor, state: unknown): number | undefined {
  if (actor.expiresAt === undefined) return undefined;
  return synchronous(actor.expiresAt(isolateLazily(actor, state)), actor.name, "expiresAt");
}

function runHandler(actor: Actor, state: unknown, type: string, data: unknown, at: EventMetadata): unknown {
  if (state === undefined) return actor.create[type]?.(data, at);
  const handler = actor.evolve[type];
  return handler ? handler(state, data, at) : state;
}

function withStatus(fields: object, status: string): State {
  if (hasStatus(fields, status)) return fields;
  // Put the spread last, for speed. In Node 20, adding a field after a spread gives each state its own hidden
  // class, which costs microseconds.
  const next = { status, ...fields };
  next.status = status;
  return next;
}

function hasStatus(fields: object, status: string): fields is State {
  return "status" in fields && fields.status === status;
}
