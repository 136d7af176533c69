import { createHash } from "node:crypto";
import { LatchlogError } from "../base/errors.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import { StallTimer } from "../nats/stall-timer.js";
import { StreamReader } from "../nats/stream-reader.js";
import type { SnapshotKind, StreamSubject } from "../nats/subject-names.js";
import type { BlobRef } from "./commit.js";
import type { PartitionLog } from "./partition-log.js";

/** A chunk is small enough that encoding or parsing it blocks the event loop for only a few milliseconds. */
const chunkBytes = 256 * 1024;

export function blobLocation({ js, partition }: PartitionLog, kind: SnapshotKind, id: string): StreamSubject {
  return js.names.snapshots(kind, partition, id);
}

/** Stores bytes of any length as a series of chunks on a new subject. Only one chunk is in memory at a time. */
export async function writeBlob(
  log: PartitionLog,
  kind: SnapshotKind,
  pieces: Iterable<Buffer>,
  signal: AbortSignal,
): Promise<BlobRef> {
  const id = log.js.runtime.randomUuid();
  const target = { location: blobLocation(log, kind, id), signal };
  const digest = createHash("sha256");
  let [firstSeq, afterSeq, bytes] = [0, 0, 0];
  for (const data of inChunks(pieces)) {
    signal.throwIfAborted();
    afterSeq = await appendIfLastSeq(log.js, { ...target, afterSeq, data });
    firstSeq ||= afterSeq;
    bytes += data.length;
    digest.update(data);
  }
  return { id, firstSeq, bytes, sha256: digest.digest("hex") };
}

/**
 * Yields a blob's chunks. The digest is checked only after the last chunk, so if this throws `image_damaged`, the
 * caller must discard whatever it built from them.
 */
export async function* readBlob(log: PartitionLog, kind: SnapshotKind, ref: BlobRef): AsyncGenerator<Buffer> {
  const { js } = log;
  const location = blobLocation(log, kind, ref.id);
  const digest = createHash("sha256");
  // Count the chunks instead of fetching the last one. Groups can share the stream, and a caller that may read only
  // some groups may not fetch messages from it.
  let [stored, read] = [await js.count(location), 0];
  const reader = new StreamReader(js, location, 0);
  const stallTimer = new StallTimer(js.runtime, reader);
  try {
    while (read < stored) {
      const messages = await reader.next();
      for (const { data } of messages) {
        digest.update(data);
        yield data;
      }
      read += messages.length;
      if (messages.length > 0) stallTimer.reset();
      else if ((await js.count(location)) < stored) stored = 0;
      else stallTimer.throwIfStalled(`${location.subject} cannot be read`);
    }
  } finally {
    reader.close();
  }
  if (stored > 0 && digest.digest("hex") === ref.sha256) return;
  // Count again to choose the message, because the blob may have been removed during the read.
  const problem = (await js.count(location)) > 0 ? "does not match the digest in the log" : "is missing";
  throw new LatchlogError("image_damaged", `${location.subject} ${problem}`);
}

/** Regroups `pieces` into chunks. It yields at least one, so that an empty blob differs from a missing blob. */
function* inChunks(pieces: Iterable<Buffer>): Generator<Buffer> {
  let buffered: Buffer[] = [];
  let bufferedBytes = 0;
  for (const piece of pieces) {
    buffered.push(piece);
    bufferedBytes += piece.length;
    if (bufferedBytes <= chunkBytes) continue;
    let rest = Buffer.concat(buffered);
    for (; rest.length > chunkBytes; rest = rest.subarray(chunkBytes)) yield rest.subarray(0, chunkBytes);
    buffered = [rest];
    bufferedBytes = rest.length;
  }
  yield Buffer.concat(buffered);
}
