import { LatchlogError } from "../base/errors.js";
import type { Refusal } from "../model/decision.js";
import { type Failure, failure } from "../protocol/messages.js";

/** Thrown by a typed call whose command was refused. `code` is the refusal's code. */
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

/** Creates the error for a command that the client refuses without sending it. */
export function localRefusal({ code, message }: Refusal): RefusedError {
  return new RefusedError(failure(null, code, message));
}

/**
 * Thrown when a call runs out of time. If the code is `timeout` or `unavailable`, the command may or may not have
 * been applied. If the code is `committed_not_everywhere`, the command was committed at `position`, but some
 * followers may not have applied it yet.
 */
export class UnsettledError<T = unknown> extends LatchlogError {
  // This is a `#` field so that logging the error cannot print it. The command that it resends may hold a secret.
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

  /**
   * Resumes the call with the same command, which is never applied twice. It resolves as the original call would
   * have.
   */
  retry(): Promise<T> {
    return this.#retry();
  }
}
