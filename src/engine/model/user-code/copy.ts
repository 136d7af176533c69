import { isPlainObject } from "../../base/json.js";
import { limits } from "../../base/limits.js";

/**
 * Returns a deep copy. It also copies Sets, Maps, Dates and bytes, because replaying an old log can build a state
 * that is not JSON. Instances of other classes are shared. A value that contains a cycle is returned without
 * being copied.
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
  // The spread copies a field named `__proto__` as an own field, so the assignment below cannot set the
  // prototype.
  const copy: Record<string, unknown> = hasPrototype(value)
    ? { ...value }
    : Object.assign(Object.create(null), value);
  for (const name in copy) {
    const field = copy[name];
    if (typeof field === "object") copy[name] = copyToDepth(field, depthLeft - 1);
  }
  return copy;
}

export function hasPrototype(object: object): boolean {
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
