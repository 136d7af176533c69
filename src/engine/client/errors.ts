import { LatchlogError } from "../base/errors.js";
import type { Refusal } from "../model/decision.js";
import { type Failure, failure } from "../protocol/messages.js";

/** A typed call was refused. `code` is the refusal's. */
export class RefusedError extends LatchlogError {
  readonly details: Readonly<Record<string, unknown>> | undefined;
  /** Set when the refusal is an entry in the log. */
  readonly position: string | undefined;

  constructor({ error, position }: Failure) {
    super(error.code, error.message);
    this.details = error.details;
    this.position = position;
  }
}

/** A refusal that the client makes itself. */
export function refusedHere({ code, message }: Refusal): RefusedError {
  return new RefusedError(failure(null, code, message));
}

/**
 * A call ran out of time. With `timeout` or `unavailable` the command may or may not have been applied;
 * with `committed_not_everywhere` it has been, at `position`, and some follower may not know yet.
 */
export class UnsettledError<T = unknown> extends LatchlogError {
  // Private in the language's own way, so that logging the error cannot print a secret that it would resend.
  readonly #retry: () => Promise<T>;

  constructor(
    code: string,
    message: string,
    readonly commandId: string,
    retry: () => Promise<T>,
    readonly position?: string,
  ) {
    super(code, message);
    this.#retry = retry;
  }

  /** Goes on with the very same command, which is never applied twice, and resolves as the call would have. */
  retry(): Promise<T> {
    return this.#retry();
  }
}
