import { JetStreamApiCodes } from "@nats-io/jetstream";
import { headers } from "@nats-io/transport-node";
import { hasCode, LatchlogError } from "../base/errors.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import { systemRuntime } from "../base/system-runtime.js";
import { apiCodeOf, type JetStream } from "./jetstream.js";
import { readCurrent } from "./leader.js";
import type { StreamSubject } from "./subject-names.js";

/** Longer than a NATS leader election, so that one costs no reload. */
const patienceMs = 15_000;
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
export async function appendIfLastSeq(js: JetStream, write: ConditionalAppend): Promise<number> {
  const giveUpAt = performance.now() + patienceMs;
  for (let failures = 0; ; failures++) {
    try {
      return await appendOnce(js, write);
    } catch (error) {
      if (!hasCode(error, "unavailable") || performance.now() > giveUpAt || write.signal?.aborted)
        throw error;
      await systemRuntime.sleep(backoffMs(systemRuntime, retryPolicies.append, failures), write.signal);
    }
  }
}

async function appendOnce(
  js: JetStream,
  { place, afterSeq, data, headers: extra = {} }: ConditionalAppend,
): Promise<number> {
  // No message ID: on a resend, one replica ignores it and three call it a duplicate. The bytes decide.
  const allHeaders = headers();
  allHeaders.set("Nats-Expected-Last-Subject-Sequence", String(afterSeq));
  for (const [name, value] of Object.entries(extra)) allHeaders.set(name, value);
  try {
    return await js.publish(place.subject, data, allHeaders);
  } catch (error) {
    if (!conflictCodes.includes(apiCodeOf(error))) throw error;
    // A refusal also follows a write that landed but lost its ack, and one that a deposed leader answered first.
    const last = await readCurrent(
      js,
      place.stream,
      () => js.last(place),
      (message) => (message?.seq ?? 0) >= afterSeq,
    );
    if ((last?.seq ?? 0) === afterSeq) throw error;
    if (last?.data.equals(data)) return last.seq;
    throw new LatchlogError("fenced", `another writer has taken ${place.subject}`);
  }
}
