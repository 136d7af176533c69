import { isDeepStrictEqual } from "node:util";

// Patch semantics for update commands: an omitted field keeps its value, and null removes the field.

/** Returns the fields of `patch` that differ from the state, or undefined if none does. */
export function changesTo<Wanted extends object>(state: object, patch: Wanted): Partial<Wanted> | undefined;
export function changesTo(state: object, patch: object): object | undefined {
  const current = new Map(Object.entries(state));
  const changes = Object.entries(patch).filter(
    ([field, value]) => value !== undefined && !isDeepStrictEqual(value, current.get(field) ?? null),
  );
  return changes.length === 0 ? undefined : Object.fromEntries(changes);
}

/** Returns an optional field's value after a patch. */
export function changed<T>(current: T | undefined, change: T | null | undefined): T | undefined {
  return change === null ? undefined : (change ?? current);
}
