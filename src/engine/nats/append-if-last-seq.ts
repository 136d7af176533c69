import { JetStreamApiCodes } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import { apiCodeOf, type JetStream } from "./jetstream.js";
import { readCurrent } from "./leader.js";
import type { StreamSubject } from "./subject-names.js";

/** The subject has another last message, or another guarded write to it is in flight. */
const conflictCodes: readonly (number | undefined)[] = [
  JetStreamApiCodes.StreamWrongLastSequence,
  JetStreamApiCodes.StreamWrongLastSequenceUnknown,
];

interface ConditionalAppend {
  readonly place: StreamSubject;
  /** The stream sequence of the subject's last message; 0 for none. */
  readonly afterSeq: number;
  /** No other write may have the same bytes: that is how this one is recognised. */
  readonly data: Buffer;
  readonly headers?: Readonly<Record<string, string>>;
  readonly signal?: AbortSignal | undefined;
}

/**
 * Appends to a subject only if nobody else has, and resolves to the new sequence. It throws `fenced`
 * if somebody has, and `unavailable` if NATS would not say. After either, the write may have landed.
 */
export function appendIfLastSeq(js: JetStream, write: ConditionalAppend): Promise<number> {
  return retry(js.runtime, retryPolicies.append, () => appendOnce(js, write), { signal: write.signal });
}

async function appendOnce(js: JetStream, write: ConditionalAppend): Promise<number> {
  const { afterSeq, data, headers: extra = {} } = write;
  const { stream, subject } = write.place;
  // No message ID: on a resend, one replica ignores it and three call it a duplicate. The bytes decide.
  const allHeaders = headers();
  allHeaders.set("Nats-Expected-Last-Subject-Sequence", String(afterSeq));
  for (const [name, value] of Object.entries(extra)) allHeaders.set(name, value);
  try {
    return await js.publish(subject, data, allHeaders);
  } catch (error) {
    if (!conflictCodes.includes(apiCodeOf(error))) throw error;
    // A refusal also follows a write that landed but lost its ack, and one that a deposed leader answered first.
    const last = await readCurrent(
      js,
      stream,
      () => js.last(write.place),
      (message) => (message?.seq ?? 0) >= afterSeq,
    );
    if ((last?.seq ?? 0) === afterSeq) throw error;
    if (last?.data.equals(data)) return last.seq;
    throw new LatchlogError("fenced", `another writer has taken ${subject}`);
  }
}
