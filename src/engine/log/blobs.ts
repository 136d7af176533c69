import { createHash } from "node:crypto";
import { LatchlogError } from "../base/errors.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import { readToEnd } from "../nats/read-to-end.js";
import type { SnapshotKind, StreamSubject } from "../nats/subject-names.js";
import type { BlobRef } from "./commit.js";
import type { PartitionLog } from "./partition-log.js";

/** A chunk is small enough that encoding or parsing it blocks the event loop for only a few milliseconds. */
const chunkBytes = 256 * 1024;

export function blobLocation({ js, partition }: PartitionLog, kind: SnapshotKind, id: string): StreamSubject {
  return js.names.snapshots(kind, partition.group, `${partition.name}.${id}`);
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
  const location = blobLocation(log, kind, ref.id);
  const digest = createHash("sha256");
  let found = false;
  for await (const { data } of readToEnd(log.js, location)) {
    found = true;
    digest.update(data);
    yield data;
  }
  if (found && digest.digest("hex") === ref.sha256) return;
  // Look again to choose the message, because the blob may have been removed during the read.
  const problem = (await log.js.last(location)) ? "does not match the digest in the log" : "is missing";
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
