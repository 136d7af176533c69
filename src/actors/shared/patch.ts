import { isDeepStrictEqual } from "node:util";

// In an update, a field that is left out stays as it is, and null removes it.

/** The wanted fields that differ from the state's, if any do. */
export function changesTo<Wanted extends object>(state: object, patch: Wanted): Partial<Wanted> | undefined;
export function changesTo(state: object, patch: object): object | undefined {
  const current = new Map(Object.entries(state));
  const changes = Object.entries(patch).filter(
    ([field, value]) => value !== undefined && !isDeepStrictEqual(value, current.get(field) ?? null),
  );
  return changes.length === 0 ? undefined : Object.fromEntries(changes);
}

/** An optional field after an update. */
export function changed<T>(current: T | undefined, change: T | null | undefined): T | undefined {
  return change === null ? undefined : (change ?? current);
}
