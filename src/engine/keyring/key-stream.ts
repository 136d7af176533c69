import { LatchlogError } from "../base/errors.js";
import { apiCodeOf, type JetStream, natsFailure, type StoredMessage } from "../nats/jetstream.js";
import type { StreamSubject } from "../nats/subject-names.js";

export type StoredKey = Pick<StoredMessage, "seq" | "data"> & { readonly id: string };

/** The first message from `seq` on, of one key or, with `*`, of any. */
export async function firstKeyFrom(js: JetStream, id: string, seq: number): Promise<StoredKey | undefined> {
  const location = placeOfKey(js, id);
  const message = await js.retry(() => js.next(location, seq));
  if (message === undefined) return undefined;
  return {
    id: message.subject.slice(location.subject.length - id.length),
    seq: message.seq,
    data: message.data,
  };
}

/** Has NATS overwrite a message in its files. A purge, or a newer message, only marks it as gone. */
export function eraseKeyAt(js: JetStream, seq: number): Promise<void> {
  const { stream } = placeOfKey(js, "*");
  return js.retry(async () => {
    try {
      await js.manager.streams.deleteMessage(stream, seq, true);
    } catch (cause) {
      const failure = natsFailure(cause, `erase from ${stream}`);
      // NATS also refuses if an earlier attempt, or another process, has erased it.
      if (apiCodeOf(cause) === undefined || (await js.at(stream, seq)) !== undefined) throw failure;
    }
  });
}

export async function storedKey(js: JetStream, id: string): Promise<StoredKey> {
  const message = await js.last(placeOfKey(js, id));
  if (message !== undefined) return { id, seq: message.seq, data: message.data };
  throw new LatchlogError("key_missing", `the keyring has no key ${id}; restore it from a backup`);
}

export function placeOfKey(js: JetStream, id: string): StreamSubject {
  return js.names.register("key", id);
}
