import { BTree } from "../../../engine/base/btree.js";
import { quote } from "../../../engine/base/errors.js";
import { Interner } from "../../../projections/api-keys/interner.js";

export interface ModelDiff {
  /** The way to a place where the two differ. */
  readonly difference: string | undefined;
  /** Whether a part keeps its contents where they cannot be seen, as in `#private` fields. */
  readonly opaque: boolean;
}

interface Pair {
  readonly a: unknown;
  readonly b: unknown;
  readonly name: unknown;
  readonly parent: Pair | undefined;
}

/**
 * Compares two models of a projection by what they hold. Unlike `isDeepStrictEqual`, it disregards what
 * follows from the order of arrival: the shape of a tree, a cache, a field that is there but undefined.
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
    // Objects as keys have no counterpart to be looked up by.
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
