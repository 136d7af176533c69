import { isPlainObject } from "../base/json.js";
import { limits } from "../base/limits.js";
import type { Actor } from "./actor.js";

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

/**
 * A deep copy. An old log may build a state that is not JSON, so Sets, Maps, Dates and bytes are copied
 * as well. An instance of any other class is shared, and so is a whole value that holds a cycle.
 */
export function copyOf<T>(value: T): T;
export function copyOf(value: unknown): unknown {
  try {
    return copyToDepth(value, 2 * limits.dataDepth);
  } catch (error) {
    if (error instanceof RangeError) return value;
    throw error;
  }
}

function copyToDepth(value: unknown, depthLeft: number): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (depthLeft === 0) throw new RangeError("the value holds a cycle, or nests too deep");
  if (Array.isArray(value)) return value.map((item) => copyToDepth(item, depthLeft - 1));
  if (!isPlainObject(value)) return copyOfInstance(value, (item) => copyToDepth(item, depthLeft - 1));
  // Spreading keeps a field named `__proto__` as a field, so assigning to it below sets no prototype.
  const copy: Record<string, unknown> = hasPrototype(value)
    ? { ...value }
    : Object.assign(Object.create(null), value);
  for (const name in copy) {
    const field = copy[name];
    if (typeof field === "object") copy[name] = copyToDepth(field, depthLeft - 1);
  }
  return copy;
}

function hasPrototype(object: object): boolean {
  return object instanceof Object;
}

function copyOfInstance(value: object, copy: (item: unknown) => unknown): unknown {
  const isExactly = <T>(type: new (...given: never[]) => T, instance: unknown): instance is T =>
    Object.getPrototypeOf(instance) === type.prototype;
  if (isExactly(Set, value)) return new Set(Array.from(value, copy));
  if (isExactly(Map, value)) return new Map(Array.from(value, ([key, item]) => [copy(key), copy(item)]));
  if (isExactly(Date, value)) return new Date(value);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  return ArrayBuffer.isView(value) ? structuredClone(value) : value;
}
