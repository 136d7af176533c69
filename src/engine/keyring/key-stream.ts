import { LatchlogError } from "../base/errors.js";
import { apiCodeOf, type JetStream, natsFailure, type StoredMessage } from "../nats/jetstream.js";
import type { StreamSubject } from "../nats/subject-names.js";

/** One stored copy of a key, still wrapped. A key can have two copies during a rotation of the master key. */
export type StoredKey = Pick<StoredMessage, "seq" | "data"> & { readonly id: string };

/** Reads the first stored copy of a key at or after `seq`. The ID `*` matches every key. */
export async function firstKeyFrom(js: JetStream, id: string, seq: number): Promise<StoredKey | undefined> {
  const location = keyLocation(js, id);
  const message = await js.retry(() => js.next(location, seq));
  if (message === undefined) return undefined;
  return {
    id: message.subject.slice(location.subject.length - id.length),
    seq: message.seq,
    data: message.data,
  };
}

/**
 * Erases a stored copy by making NATS overwrite it on disk. Purging or replacing it would only mark it as deleted.
 */
export function eraseKeyAt(js: JetStream, seq: number): Promise<void> {
  const { stream } = keyLocation(js, "*");
  return js.retry(async () => {
    try {
      await js.manager.streams.deleteMessage(stream, seq, true);
    } catch (cause) {
      const failure = natsFailure(cause, `erase from ${stream}`);
      // NATS also returns an error if the message is already erased. That counts as success.
      if (apiCodeOf(cause) === undefined || (await js.at(stream, seq)) !== undefined) throw failure;
    }
  });
}

/** Reads the latest stored copy of a key. Throws `key_missing` if there is none. */
export async function storedKey(js: JetStream, id: string): Promise<StoredKey> {
  const message = await js.last(keyLocation(js, id));
  if (message !== undefined) return { id, seq: message.seq, data: message.data };
  throw new LatchlogError("key_missing", `the keyring has no key ${id}; restore it from a backup`);
}

export function keyLocation(js: JetStream, id: string): StreamSubject {
  return js.names.register("key", id);
}
