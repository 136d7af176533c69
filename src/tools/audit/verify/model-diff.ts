import { BTree } from "../../../engine/base/btree.js";
import { quote } from "../../../engine/base/errors.js";
import { Interner } from "../../../projections/api-keys/interner.js";

export interface ModelDiff {
  /** The path of a value that differs between the two models, if there is one. */
  readonly difference: string | undefined;
  /** Whether some contents could not be inspected, such as `#private` fields. */
  readonly opaque: boolean;
}

interface Pair {
  readonly a: unknown;
  readonly b: unknown;
  readonly name: unknown;
  readonly parent: Pair | undefined;
}

/**
 * Compares the contents of two read models. Unlike `isDeepStrictEqual`, it ignores differences that depend
 * only on the order of events: the shape of a tree, a cache, or a field that is undefined instead of absent.
 */
export function compareModels(first: unknown, second: unknown): ModelDiff {
  const pending: Pair[] = [{ a: first, b: second, name: "model", parent: undefined }];
  const visited = new Map<object, Set<object>>();
  let opaque = false;
  for (let pair = pending.pop(); pair !== undefined; pair = pending.pop()) {
    const { a, b } = pair;
    if (Object.is(a, b) || (typeof a === "function" && typeof b === "function") || a instanceof Interner)
      continue;
    if (!isObject(a) || !isObject(b) || a.constructor?.name !== b.constructor?.name) {
      return { difference: pathOf(pair), opaque };
    }
    const comparedWith = visited.get(a) ?? new Set();
    if (comparedWith.has(b)) continue;
    visited.set(a, comparedWith.add(b));
    const [ours, theirs] = [contentsOf(a), contentsOf(b)];
    if (ours === undefined || theirs === undefined) {
      opaque = true;
      continue;
    }
    for (const [name, value] of ours) pending.push({ a: value, b: theirs.get(name), name, parent: pair });
    for (const [name, value] of theirs)
      if (!ours.has(name)) pending.push({ a: undefined, b: value, name, parent: pair });
  }
  return { difference: undefined, opaque };
}

function contentsOf(value: object): ReadonlyMap<unknown, unknown> | undefined {
  if (value instanceof BTree) return new Map(value.toArray().entries());
  if (value instanceof Date) return new Map([["time", value.getTime()]]);
  if (value instanceof Set || value instanceof Map) {
    // Object keys are compared by identity, so they cannot be looked up in the other model.
    if ([...value.keys()].some(isObject)) return undefined;
    return value instanceof Map ? value : new Map(value.entries());
  }
  const fields = new Map(Object.entries(value));
  const isPlain = Array.isArray(value) || [null, Object.prototype].includes(Object.getPrototypeOf(value));
  const isOpaque = !isPlain && (fields.size === 0 || /\bthis\.#/.test(String(value.constructor)));
  return isOpaque ? undefined : fields;
}

function isObject(value: unknown): value is object {
  return typeof value === "object" && value !== null;
}

function pathOf(pair: Pair): string {
  let path = "";
  for (let step = pair; step.parent !== undefined; step = step.parent) {
    const name = String(step.name);
    path = (/^[a-z]\w{0,63}$/i.test(name) ? `.${name}` : `[${quote(name)}]`) + path;
  }
  return `model${path}`;
}
