import { RefusedError, UnsettledError } from "./errors.js";

/**
 * Like `call.then(accepted, refused)`. If the call ends in an `UnsettledError`, the same handlers also apply to the
 * result of that error's `retry()`.
 */
export function andThen<A, B>(
  call: Promise<A>,
  accepted: (result: A) => B | Promise<B>,
  refused?: (refusal: RefusedError) => B | Promise<B>,
): Promise<B> {
  return call.then(accepted, (error: unknown) => {
    if (refused && error instanceof RefusedError) return refused(error);
    if (!(error instanceof UnsettledError)) throw error;
    const retry = (): Promise<B> => andThen(error.retry(), accepted, refused);
    throw new UnsettledError(error.code, error.message, error.commandId, retry, error.position);
  });
}
