import { isPlainObject } from "../../base/json.js";
import type { Actor } from "../types.js";
import { copyOf, hasPrototype } from "./copy.js";

// A user's code never holds a stored state: it is given a copy, and what it returns is copied too.
// Freezing would not do, because it breaks an `evolve` that changes its argument, and silently so
// in sloppy mode. A proxy would not do either, because `structuredClone` refuses one.

const pureActors = new WeakSet<Actor>();

/** Exempts a built-in actor from the copying. Its tests check that it changes nothing and stores only JSON. */
export function assumePure<A extends Actor>(actor: A): A {
  pureActors.add(actor);
  return actor;
}

export function isPure(actor: Actor): boolean {
  return pureActors.has(actor);
}

/** A value that passes into or out of an actor's code, copied unless the actor is pure. */
export function isolate(actor: Actor, value: unknown): unknown {
  return isPure(actor) ? value : copyOf(value);
}

/**
 * As `isolate`, for code that may read only a little of a large state. A field that holds an array or
 * an object is copied when it is first read, so the state itself must never change afterwards.
 */
export function isolateLazily(actor: Actor, state: unknown): unknown {
  if (isPure(actor)) return state;
  if (!isPlainObject(state) || !hasPrototype(state)) return copyOf(state);
  const copy = { ...state };
  for (const name in copy) {
    const field = copy[name];
    if (typeof field !== "object" || field === null) continue;
    if (isSmall(field)) copy[name] = copyOf(field);
    else Object.defineProperty(copy, name, copiedOnFirstRead(field));
  }
  return copy;
}

/** Whether copying it at once costs less than putting that off. */
function isSmall(field: object): boolean {
  return Array.isArray(field) && field.length <= 16;
}

function copiedOnFirstRead(original: unknown): PropertyDescriptor {
  let value = original;
  return {
    get() {
      if (value === original) value = copyOf(original);
      return value;
    },
    set(next: unknown) {
      value = next;
    },
  };
}
