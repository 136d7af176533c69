import { z } from "zod";
import { LatchlogError } from "../base/errors.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import { readCurrent } from "../nats/leader.js";
import type { StreamSubject } from "../nats/subject-names.js";
import { type Commit, intakeCursorSchema, queueCursorSchema } from "./commit.js";
import { assertNeverWritten } from "./data-loss.js";
import { format, parseStored } from "./format.js";
import type { PartitionLog } from "./partition-log.js";

const fenceSchema = z.object({
  format: z.literal(format),
  /** The log's identity. A record with another identity, such as one from before a restore, is ignored. */
  log: z.string(),
  /** The epoch of the owner that wrote this record. */
  epoch: z.int(),
  /** The counter of the log's last commit when this record was written. A shorter log has lost commits. */
  counter: z.int(),
  /** The partition's time. The next owner does not resume from an earlier time. */
  time: z.int(),
  /** When the partition last answered a command. A clock reset needs this. */
  answeredAt: z.int().optional(),
  // The queue checkpoints. They are ahead of those in the log if the latest commands produced no entry.
  queue: queueCursorSchema.optional(),
  queueAhead: z.array(queueCursorSchema).optional(),
  intake: intakeCursorSchema.optional(),
});

/**
 * The content of a partition's fence register, which is a NATS subject that keeps only its last message.
 *
 * Before an owner answers a batch of commands, it must confirm that no other host has taken over. A successful
 * commit confirms that. But strong reads and malformed messages produce no entries, and a commit for each of them
 * would make the log grow needlessly. For such a batch, the owner writes to the fence register instead.
 *
 * The register uses the same optimistic concurrency check as the log. A new owner writes to it during the takeover,
 * so the deposed owner's next write fails, and that host cannot answer a read from stale state.
 */
type FenceRecord = z.infer<typeof fenceSchema>;

function fenceLocation({ js, partition }: PartitionLog): StreamSubject {
  return js.names.register("fence", partition.name);
}

/** Reads the fence register. Pass the resulting `seq` to the next `writeFence`, as `afterSeq`. */
export async function readFence(log: PartitionLog): Promise<{ seq: number; fence: FenceRecord | undefined }> {
  const message = await log.js.last(fenceLocation(log));
  const fence = message && parseStored(fenceSchema, message.data, "fence");
  return { seq: message?.seq ?? 0, fence: fence?.log === log.deployment.log ? fence : undefined };
}

/**
 * Writes the fence register, and resolves to its new sequence. Throws `fenced` if another host has written to it
 * since `afterSeq`.
 */
export function writeFence(
  log: PartitionLog,
  record: Omit<FenceRecord, "format" | "log">,
  afterSeq: number,
  signal: AbortSignal,
): Promise<number> {
  // `appendIfLastSeq` needs unique bytes. The `after` field makes each write differ from the one before it.
  const data = Buffer.from(JSON.stringify({ format, log: log.deployment.log, ...record, after: afterSeq }));
  return appendIfLastSeq(log.js, { location: fenceLocation(log), afterSeq, data, signal });
}

/**
 * Returns a log's last commit, or undefined if the log has never had one. Throws `log_truncated` if commits are
 * missing from the end of the log.
 *
 * The hash chain cannot reveal such a loss, because the remaining commits still form a valid chain. So this
 * compares the last commit's counter with the counter in the fence register. A caller that has already read the
 * register passes that counter as `fencedCounter`.
 */
export async function checkedLastCommit(
  log: PartitionLog,
  fencedCounter?: number,
): Promise<Commit | undefined> {
  // Read the register before the log. In the other order, the owner could write to both between the two reads, and
  // a complete log would look truncated.
  const minCounter = fencedCounter ?? (await readFence(log)).fence?.counter ?? 0;
  const isComplete = (commit: Commit | undefined): boolean => (commit?.counter ?? 0) >= minCounter;
  const last = await readCurrent(log.js, log.location.stream, () => log.last(), isComplete);
  if (last === undefined && minCounter === 0) await assertNeverWritten(log);
  if (isComplete(last)) return last;
  const problem = `the log of ${log.partition.name} ends at commit ${last?.counter ?? 0}, but once reached ${minCounter}`;
  throw new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
}
