import { readFence } from "../../engine/log/fence.js";
import type { PartitionLog } from "../../engine/log/partition-log.js";
import { identityOf, type JetStream } from "../../engine/nats/jetstream.js";

const pollMs = 100;

/**
 * Waits for the hosts to apply the commands that are queued now. Returns the names of the queues that still
 * hold some of them when the time is up.
 *
 * This wait is how a queued revocation gets into the backup. The queues themselves are not backed up: a
 * restore forgets command IDs, so it would apply a resent command twice.
 */
export async function awaitQueues(
  js: JetStream,
  logs: readonly PartitionLog[],
  waitMs: number,
  signal: AbortSignal | undefined,
): Promise<string[]> {
  async function pollUntil(isMet: () => Promise<boolean>, giveUpAt: number): Promise<boolean> {
    while (!(await js.retry(isMet))) {
      signal?.throwIfAborted();
      if (js.runtime.monotonicNow() >= giveUpAt) return false;
      await js.runtime.sleep(pollMs);
    }
    return true;
  }

  // Wait for the intake first, because its commands are forwarded to the partitions' queues.
  const intake = () => js.info(js.names.intake().stream);
  const { last_seq } = (await js.retry(intake)).state;
  const isForwarded = async (): Promise<boolean> => {
    const { messages, first_seq } = (await intake()).state;
    return messages === 0 || first_seq > last_seq;
  };
  const unapplied = (await pollUntil(isForwarded, js.runtime.monotonicNow() + waitMs)) ? [] : ["intake"];

  const giveUpAt = js.runtime.monotonicNow() + waitMs;
  for (const log of logs) {
    const location = js.names.queue(log.partition);
    const seq = (await js.retry(() => js.last(location)))?.seq;
    if (seq === undefined) continue;
    const stream = identityOf(await js.retry(() => js.info(location.stream)));
    const isConsumed = async (): Promise<boolean> => {
      const cursors = [(await readFence(log)).fence?.queue, (await log.last())?.marks.queue];
      return cursors.some((cursor) => cursor?.stream === stream && cursor.seq >= seq);
    };
    if (!(await pollUntil(isConsumed, giveUpAt))) unapplied.push(log.partition.name);
  }
  return unapplied;
}
