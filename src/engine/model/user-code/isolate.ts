import { isPlainObject } from "../../base/json.js";
import type { Actor } from "../types.js";
import { copyOf, hasPrototype } from "./copy.js";

// User code never gets a reference to stored state. It receives a copy, and its result is copied too. Freezing is
// not an option, because it breaks an `evolve` that changes its argument (silently, in sloppy mode). A proxy is
// not an option either, because `structuredClone` rejects proxies.

const pureActors = new WeakSet<Actor>();

/**
 * Marks a built-in actor as pure, so that its states are not copied. Tests check that such an actor never changes
 * its arguments and stores only JSON.
 */
export function assumePure<A extends Actor>(actor: A): A {
  pureActors.add(actor);
  return actor;
}

export function isPure(actor: Actor): boolean {
  return pureActors.has(actor);
}

/** Copies a value that passes into or out of an actor's code, unless the actor is pure. */
export function isolate(actor: Actor, value: unknown): unknown {
  return isPure(actor) ? value : copyOf(value);
}

/**
 * Like `isolate`, but cheaper for code that reads only part of a large state. Fields that hold arrays or objects
 * are copied when they are first read. The original state must therefore never change afterwards.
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

/** Whether a field is so small that copying it now is cheaper than copying it lazily. */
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
