/**
 * The one error type that Latchlog throws. Branch on `code`, which is stable; `message` is for
 * people, and never holds a secret.
 */
export class LatchlogError extends Error {
  override readonly name: string = "LatchlogError";

  constructor(
    readonly code: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function hasCode(error: unknown, code: string): boolean {
  return error instanceof Error && "code" in error && error.code === code;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}

const maxQuotedChars = 80;

/** Shows a caller's text in a message: bounded, and with control characters escaped. */
export function quote(text: string): string {
  return JSON.stringify(text.length > maxQuotedChars ? `${text.slice(0, maxQuotedChars)}…` : text);
}

/** Handles a failure that needs no handling. Say why at the place where it is used. */
export function ignore(): void {}

/** Throws if something that the engine's own code guarantees is not true. That is a bug, and never a caller's mistake. */
export function invariant(condition: unknown, what: string): asserts condition {
  if (!condition) throw new LatchlogError("internal", `a broken invariant: ${what}`);
}

/** A definition has broken a documented rule. The message names the rule and holds no value, so callers see it. */
export class BrokenRuleError extends LatchlogError {
  constructor(message: string) {
    super("invalid_definition", message);
  }
}
