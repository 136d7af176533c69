import { BrokenRuleError, ignore } from "../../base/errors.js";

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === "object" && value !== null && "then" in value && typeof value.then === "function";
}

/** Returns whether a value is a promise. If it is, its rejection is ignored, so that it cannot end the process. */
export function discardIfPromise(value: unknown): boolean {
  if (!isThenable(value)) return false;
  Promise.resolve(value).catch(ignore);
  return true;
}

/**
 * Returns the result of a user's function, or throws if that is a promise. `definition` and `part` name the
 * function in the error message.
 */
export function synchronous<T>(returned: T, definition: string, part: string): T {
  if (!discardIfPromise(returned)) return returned;
  throw new BrokenRuleError(`${definition}'s ${part} returned a promise; it must be synchronous`);
}
