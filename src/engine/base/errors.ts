/**
 * The base type of every error that Latchlog throws. Branch on `code`, which is stable. `message` is for people
 * to read, and never contains a secret.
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

/** Whether the text has the words with which Unix or Windows reports a full disk or an exhausted quota. */
export function mentionsFullDisk(text: string): boolean {
  return /no space left on device|dis[kc] quota exceeded|not enough space on the disk/i.test(text);
}

export function asError(thrown: unknown): Error {
  return thrown instanceof Error ? thrown : new Error(String(thrown));
}

const maxQuotedChars = 80;

/** Quotes a caller's text for an error message. It truncates long text and escapes control characters. */
export function quote(text: string): string {
  return JSON.stringify(text.length > maxQuotedChars ? `${text.slice(0, maxQuotedChars)}…` : text);
}

/** A `catch` handler that ignores the error. Wherever you use it, add a comment that says why this is safe. */
export function ignore(): void {}

/** Asserts a condition that the engine's own code guarantees. A failure is a bug, never a caller's mistake. */
export function invariant(condition: unknown, what: string): asserts condition {
  if (!condition) throw new LatchlogError("internal", `a broken invariant: ${what}`);
}

/**
 * Thrown when a definition, such as an actor, breaks a documented rule. The message names the rule and contains
 * no data, so it is safe to return to callers.
 */
export class BrokenRuleError extends LatchlogError {
  constructor(message: string) {
    super("invalid_definition", message);
  }
}
