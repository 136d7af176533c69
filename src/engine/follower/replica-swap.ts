import { hasCode, ignore, LatchlogError } from "../base/errors.js";
import { retry, retryPolicies } from "../base/retry.js";
import { parsePosition } from "../log/position.js";
import { readCurrent } from "../nats/leader.js";
import type { Change } from "./projector.js";
import { Replica, type ReplicaSpec } from "./replica.js";

/** A replica that has caught up once. A trim can overtake the first attempt, but hardly the next. */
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
 * Ends `old`, and has `swap` put `heir` in its place once that is at least as far along, so that no read
 * goes back in time. `swap` is given the changes that `old` did not live to announce.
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
  // This takes it past all that the heir took in unwatched. If it cannot, it is being replaced anyway.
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

/** By hash, since a log that lost its end may have grown as long again. */
async function assertStillInLog({ cursors }: Replica): Promise<void> {
  for (const [partition, { log, applied }] of cursors) {
    if (applied.seq === 0) continue;
    const stored = await readCurrent(log.js, log.location.stream, () => log.at(applied.seq), Boolean);
    if (stored?.hash === applied.hash) continue;
    const trimmedTo = (await log.last())?.marks.base?.at.counter ?? 0;
    if (trimmedTo < applied.counter) throw truncatedError(partition, applied.counter);
  }
}

/** A log that has lost its end has lost revocations. Only a restore, which renames the log, may do that. */
function truncatedError(partition: string, counter: number): LatchlogError {
  const problem = `the log of ${partition} has lost commit ${counter}, which this follower had applied`;
  return new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
}
