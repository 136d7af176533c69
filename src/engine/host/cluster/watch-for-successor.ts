import { ignore, LatchlogError } from "../../base/errors.js";
import type { PartitionLog } from "../../log/partition-log.js";
import type { PartitionProcessor } from "../partition/partition-processor.js";
import type { Membership } from "./membership.js";

const readLogEveryMs = 10_000;

/**
 * Ends this host's ownership once another host has taken the partition. A busy owner finds that out at its next write,
 * but an idle one would go on claiming the partition, and would never run its successor's timers and reactions.
 *
 * The successor's heartbeats usually give the news. But a successor can come and go while this host is cut off, so an
 * idle owner also reads the log's last commit from time to time.
 */
export async function watchForSuccessor(
  membership: Membership,
  log: PartitionLog,
  processor: PartitionProcessor,
  ownership: AbortController,
): Promise<void> {
  const { name } = log.partition;
  const { epoch } = processor.status;
  const isOver = (): boolean => ownership.signal.aborted || membership.rivalEpoch(name) > epoch;
  for (;;) {
    const { counter } = processor.status;
    if (await membership.changed.until(isOver, readLogEveryMs)) break;
    const last = processor.status.counter === counter ? await log.last().catch(ignore) : undefined;
    if (last && last.epoch > epoch) break;
  }
  ownership.abort(new LatchlogError("fenced", `another host has taken ${name}`));
}
