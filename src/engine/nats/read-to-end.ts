import { LatchlogError } from "../base/errors.js";
import type { JetStream, StoredMessage } from "./jetstream.js";
import { StreamReader, stallMs } from "./stream-reader.js";
import type { StreamSubject } from "./subject-names.js";

/** A subject's messages, at least to the one that is its last now. `last` is for a caller that retries. */
export async function* readToEnd(
  js: JetStream,
  location: StreamSubject,
  readLast: () => Promise<StoredMessage | undefined> = () => js.last(location),
): AsyncGenerator<StoredMessage> {
  let endSeq = (await readLast())?.seq ?? 0;
  const reader = new StreamReader(js, location, 0);
  try {
    for (let seq = 0, progressAt = performance.now(); seq < endSeq; ) {
      const messages = await reader.next();
      for (const message of messages) {
        yield message;
        [seq, progressAt] = [message.seq, performance.now()];
      }
      if (messages.length > 0) continue;
      // The end may have been removed meanwhile.
      endSeq = Math.min(endSeq, (await readLast())?.seq ?? 0);
      if (seq < endSeq && performance.now() - progressAt > stallMs) {
        throw reader.trouble ?? new LatchlogError("unavailable", `${location.subject} cannot be read`);
      }
    }
  } finally {
    reader.close();
  }
}
