import { LatchlogError } from "../../engine/base/errors.js";
import type { Deployment } from "../../engine/log/deployment.js";

/** A position in a feed. */
export interface FeedCursor {
  /** The stream sequence of a commit. */
  readonly seq: number;
  /**
   * The feed's number for the last event read from that commit. It is absent if the whole commit was read.
   */
  readonly sequence?: number | undefined;
}

export function formatCursor({ log }: Deployment, { seq, sequence }: FeedCursor): string {
  return sequence === undefined ? `${log}-${seq}` : `${log}-${seq}-${sequence}`;
}

/**
 * Parses the `after` option. It is either an event's sequence number, which may be text from an HTTP header,
 * or a cursor of the current log.
 */
export function parseAfter(after: unknown, deployment: Deployment): number | FeedCursor {
  const text = typeof after === "number" || typeof after === "string" ? String(after) : "";
  if (/^\d{1,15}$/.test(text)) return Number(text);
  const [, log, seq, sequence] = /^([0-9a-f]{16})-(\d{1,16})(?:-(\d{1,15}))?$/.exec(text) ?? [];
  // The pattern allows 16 digits for a restored stream's sequences, but not all such numbers are safe
  // integers.
  if (log === undefined || !Number.isSafeInteger(Number(seq)))
    throw invalidCursor("expected an event's `cursor`, or a whole number from 0");
  if (deployment.ancestors.includes(log)) {
    const problem = "the cursor is from before the log was restored, and numbers since may have been reused";
    throw new LatchlogError("log_replaced", `${problem}; read the feed again from 0`);
  }
  if (log !== deployment.log) throw invalidCursor("the cursor is from another deployment");
  return { seq: Number(seq), sequence: sequence === undefined ? undefined : Number(sequence) };
}

export function invalidCursor(problem: string): LatchlogError {
  return new LatchlogError("invalid_cursor", `after: ${problem}`);
}

export function feedTrimmed(): LatchlogError {
  return new LatchlogError("feed_trimmed", "after: the events that follow are past the log's retention");
}
