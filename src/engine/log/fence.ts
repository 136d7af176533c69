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
  log: z.string(),
  epoch: z.int(),
  counter: z.int(),
  time: z.int(),
  answeredAt: z.int().optional(),
  queue: queueCursorSchema.optional(),
  queueAhead: z.array(queueCursorSchema).optional(),
  intake: intakeCursorSchema.optional(),
});

/**
 * A partition's second guarded subject, which keeps only its last message. Writing to it proves
 * ownership as a commit would, so strong reads and junk need not grow a permanent log.
 */
type FenceRecord = z.infer<typeof fenceSchema>;

function fenceLocation({ js, partition }: PartitionLog): StreamSubject {
  return js.names.register("fence", partition.name);
}

export async function readFence(log: PartitionLog): Promise<{ seq: number; fence: FenceRecord | undefined }> {
  const message = await log.js.last(fenceLocation(log));
  const fence = message && parseStored(fenceSchema, message.data, "fence");
  return { seq: message?.seq ?? 0, fence: fence?.log === log.deployment.log ? fence : undefined };
}

/** Resolves to the new sequence, and throws `fenced` if another has written since `afterSeq`. */
export function writeFence(
  log: PartitionLog,
  record: Omit<FenceRecord, "format" | "log">,
  afterSeq: number,
  signal: AbortSignal,
): Promise<number> {
  // With `after`, no two writes have the same bytes.
  const data = Buffer.from(JSON.stringify({ format, log: log.deployment.log, ...record, after: afterSeq }));
  return appendIfLastSeq(log.js, { place: fenceLocation(log), afterSeq, data, signal });
}

/**
 * A log's last commit. One that has lost its end still has a sound chain, and only the fence knows how far
 * it once went. That is read first, or a live owner's would be ahead of the log.
 */
export async function lastOfWholeLog(log: PartitionLog, fencedCounter?: number): Promise<Commit | undefined> {
  const minCounter = fencedCounter ?? (await readFence(log)).fence?.counter ?? 0;
  const isComplete = (commit: Commit | undefined): boolean => (commit?.counter ?? 0) >= minCounter;
  const last = await readCurrent(log.js, log.location.stream, () => log.last(), isComplete);
  if (last === undefined && minCounter === 0) await assertNeverWritten(log);
  if (isComplete(last)) return last;
  const problem = `the log of ${log.partition.name} ends at commit ${last?.counter ?? 0}, but once reached ${minCounter}`;
  throw new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
}
