import { JetStreamApiCodes } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import { apiCodeOf, type JetStream } from "./jetstream.js";
import { readCurrent } from "./leader.js";
import type { StreamSubject } from "./subject-names.js";

/** NATS reports a conflict if the subject ends at another sequence, or if another append to it is in progress. */
const conflictCodes: readonly (number | undefined)[] = [
  JetStreamApiCodes.StreamWrongLastSequence,
  JetStreamApiCodes.StreamWrongLastSequenceUnknown,
];

interface ConditionalAppend {
  readonly location: StreamSubject;
  /** The stream sequence that the writer expects the subject's last message to have, or 0 for an empty subject. */
  readonly afterSeq: number;
  /** These bytes must be unique to this append. After a lost acknowledgement, they show whether it was stored. */
  readonly data: Buffer;
  readonly headers?: Readonly<Record<string, string>>;
  readonly signal?: AbortSignal | undefined;
}

/**
 * Appends a message with optimistic concurrency: NATS stores it only if the subject's last message is still the one
 * at `afterSeq`. Resolves to the new message's sequence.
 *
 * This check is what fences a deposed host. Once the new owner has appended to the subject, the deposed host's
 * `afterSeq` is out of date, so NATS rejects all its appends.
 *
 * Throws `unavailable` if the result is still unknown after retrying. Throws `fenced` if the subject now ends with
 * a different message. Neither error proves that this message was not stored: NATS may have stored it and lost the
 * acknowledgement, and another writer may then have appended after it.
 */
export function appendIfLastSeq(js: JetStream, write: ConditionalAppend): Promise<number> {
  return retry(js.runtime, retryPolicies.append, () => appendOnce(js, write), { signal: write.signal });
}

async function appendOnce(js: JetStream, write: ConditionalAppend): Promise<number> {
  const { afterSeq, data, headers: extra = {} } = write;
  const { stream, subject } = write.location;
  // This sets no `Nats-Msg-Id`, because NATS treats a resent ID differently with one replica than with three. A
  // resend is recognised below instead, by comparing bytes.
  const allHeaders = headers();
  allHeaders.set("Nats-Expected-Last-Subject-Sequence", String(afterSeq));
  for (const [name, value] of Object.entries(extra)) allHeaders.set(name, value);
  try {
    return await js.publish(subject, data, allHeaders);
  } catch (error) {
    if (!conflictCodes.includes(apiCodeOf(error))) throw error;
    // A conflict does not prove that there is another writer. Read the subject's last message to find the cause.
    const last = await readCurrent(
      js,
      stream,
      () => js.last(write.location),
      (message) => (message?.seq ?? 0) >= afterSeq,
    );
    // The subject is unchanged: an append was still in progress, or an out-of-date NATS server answered. This error
    // has the code `unavailable`, so the append is retried.
    if ((last?.seq ?? 0) === afterSeq) throw error;
    // An earlier attempt stored this message, but its acknowledgement was lost.
    if (last?.data.equals(data)) return last.seq;
    throw new LatchlogError("fenced", `another writer has taken ${subject}`);
  }
}
