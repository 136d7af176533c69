import { isDeepStrictEqual } from "node:util";

// In an update, a field that is left out stays as it is, and null removes it.

/** The wanted fields that differ from the state's, if any do. */
export function changesTo<Wanted extends object>(state: object, wanted: Wanted): Partial<Wanted> | undefined;
export function changesTo(state: object, wanted: object): object | undefined {
  const held = new Map(Object.entries(state));
  const changes = Object.entries(wanted).filter(
    ([field, value]) => value !== undefined && !isDeepStrictEqual(value, held.get(field) ?? null),
  );
  return changes.length === 0 ? undefined : Object.fromEntries(changes);
}

/** An optional field after an update. */
export function changed<T>(held: T | undefined, change: T | null | undefined): T | undefined {
  return change === null ? undefined : (change ?? held);
}
