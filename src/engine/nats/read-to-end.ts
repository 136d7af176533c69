import type { JetStream, StoredMessage } from "./jetstream.js";
import { StallTimer } from "./stall-timer.js";
import { StreamReader } from "./stream-reader.js";
import type { StreamSubject } from "./subject-names.js";

/**
 * Yields a subject's messages from the start, at least up to the message that is last when the read begins. A
 * caller can pass its own `readLast` to add retries to the look-up of that message.
 */
export async function* readToEnd(
  js: JetStream,
  location: StreamSubject,
  readLast: () => Promise<StoredMessage | undefined> = () => js.last(location),
): AsyncGenerator<StoredMessage> {
  let endSeq = (await readLast())?.seq ?? 0;
  const reader = new StreamReader(js, location, 0);
  const stallTimer = new StallTimer(js.runtime, reader);
  try {
    for (let seq = 0; seq < endSeq; ) {
      const messages = await reader.next();
      for (const message of messages) {
        yield message;
        seq = message.seq;
      }
      if (messages.length > 0) stallTimer.reset();
      else {
        // Nothing arrived. Check whether the last message has been removed since the read began.
        endSeq = Math.min(endSeq, (await readLast())?.seq ?? 0);
        if (seq < endSeq) stallTimer.throwIfStalled(`${location.subject} cannot be read`);
      }
    }
  } finally {
    reader.close();
  }
}
