import { BrokenRuleError, ignore } from "../../base/errors.js";

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof value === "object" && value !== null && "then" in value && typeof value.then === "function";
}

/** Says whether a value is a promise, and if so handles its rejection, which would otherwise end the process. */
export function discardIfPromise(value: unknown): boolean {
  if (!isThenable(value)) return false;
  Promise.resolve(value).catch(ignore);
  return true;
}

/** Passes on what a function of a definition has returned, unless that is a promise. */
export function synchronous<T>(returned: T, definition: string, part: string): T {
  if (!discardIfPromise(returned)) return returned;
  throw new BrokenRuleError(`${definition}'s ${part} returned a promise; it must be synchronous`);
}
