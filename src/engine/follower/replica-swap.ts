import { hasCode, ignore, LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import { parsePosition } from "../log/position.js";
import { readCurrent } from "../nats/leader.js";
import type { Change } from "./projector.js";
import { Replica, type ReplicaSpec } from "./replica.js";

/**
 * Starts a replica, and waits for it to catch up. Log trimming can remove the commits or the snapshot that the
 * replica is reading, so it tries again after those errors.
 */
export function buildReplica(spec: ReplicaSpec, useSnapshots: boolean): Promise<Replica> {
  async function attempt(): Promise<Replica> {
    const replica = await Replica.start(spec, useSnapshots);
    try {
      await replica.catchUp();
      return replica;
    } catch (error) {
      replica.close();
      throw error;
    }
  }
  const shouldRetry = (error: unknown): boolean =>
    hasCode(error, "log_gap") || hasCode(error, "image_damaged");
  return retry(spec.js.runtime, { ...retryPolicies.followerRebuild, maxAttempts: 3 }, attempt, {
    shouldRetry,
  });
}

/**
 * Closes `old`, and calls `swap` once `replacement` has applied at least as much of the log. Reads therefore never
 * go back in time. `swap` receives the changes that `replacement` has applied and that `old` never emitted.
 */
export async function swapReplica(
  old: Replica,
  replacement: Replica,
  swap: (missed: Change[]) => void,
): Promise<void> {
  const seen: Change[] = [];
  replacement.listener = {
    wantsChanges: () => true,
    onCommit(changes) {
      for (const change of changes) seen.push(change);
    },
    onProgress: ignore,
  };
  // Let the old replica catch up, so that it emits the changes that the replacement applied before it had a
  // listener. Ignore a failure, because the old replica is about to be closed.
  if (old.error === undefined) await old.catchUp().catch(ignore);
  const isSameLog = replacement.deployment.log === old.deployment.log;
  if (isSameLog) await assertStillInLog(old);
  old.close(new LatchlogError("superseded", "the follower is being rebuilt"));
  const oldCounters = isSameLog ? old.counters : {};
  await replacement.catchUp();
  for (const [partition, counter] of Object.entries(oldCounters)) {
    if ((replacement.cursors.get(partition)?.applied.counter ?? 0) < counter)
      throw truncatedError(partition, counter);
  }
  swap(
    seen.filter(({ position }) => {
      const { partition, counter } = parsePosition(position);
      return counter > (oldCounters[partition] ?? 0);
    }),
  );
}

/**
 * Throws if the log has lost the last commit that the replica applied, unless that commit was trimmed. It compares
 * hashes, because a truncated log may since have grown back to the same length.
 */
async function assertStillInLog({ cursors }: Replica): Promise<void> {
  for (const [partition, { log, applied }] of cursors) {
    if (applied.seq === 0) continue;
    const stored = await readCurrent(log.js, log.location.stream, () => log.at(applied.seq), Boolean);
    if (stored?.hash === applied.hash) continue;
    const trimmedTo = (await log.last())?.marks.base?.at.counter ?? 0;
    if (trimmedTo < applied.counter) throw truncatedError(partition, applied.counter);
  }
}

/**
 * A truncated log may have lost revocations, so a follower must not rebuild from it. Only a restore may drop
 * commits, and a restore gives the log a new name.
 */
function truncatedError(partition: string, counter: number): LatchlogError {
  const problem = `the log of ${partition} has lost commit ${counter}, which this follower had applied`;
  return new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
}
