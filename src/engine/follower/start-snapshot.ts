import { hasCode, LatchlogError } from "../base/errors.js";
import type { CommitCheckpoints } from "../log/commit.js";
import { readFence } from "../log/fence.js";
import type { PartitionLog } from "../log/partition-log.js";
import { compactionSnapshotOf, type StoredSnapshot, usableSnapshot } from "../log/snapshot.js";
import type { Projection } from "../model/projection.js";

/**
 * Chooses the snapshot from which a projection starts a partition. Undefined means that it starts at the first
 * commit.
 */
export function startSnapshotFor(
  projection: Projection,
  log: PartitionLog,
  checkpoints: CommitCheckpoints | undefined,
  useSnapshots: boolean,
): StoredSnapshot | undefined {
  const { group } = log.partition;
  const mayUseSnapshot = canSeed(projection, group, checkpoints) && useSnapshots;
  const actors = projection.folds.map(({ actor }) => actor).filter((actor) => actor.group.name === group);
  return (
    (mayUseSnapshot && checkpoints && usableSnapshot(log, checkpoints, actors)) ||
    compactionSnapshotOf(checkpoints)
  );
}

/**
 * Whether all the projection's folds for this group have a `seed`, which they need to start from a snapshot. It
 * throws if one has none and the log has been trimmed, because the projection then cannot start at all.
 */
function canSeed(projection: Projection, group: string, checkpoints: CommitCheckpoints | undefined): boolean {
  const unseeded = projection.folds.find(({ actor, seed }) => actor.group.name === group && !seed);
  if (unseeded && checkpoints?.base) {
    const problem = `the log of "${group}" is trimmed, so ${projection.name} must start from its base`;
    const remedy = `give its fold of ${unseeded.actor.name} a \`seed\``;
    throw new LatchlogError("invalid_definition", `${problem}; ${remedy}`);
  }
  return unseeded === undefined;
}

/**
 * Returns the commit counter in the partition's fence register, or 0 if this NATS user may not read the register.
 * Such a user cannot detect that the log has been truncated, but can still make every other check.
 */
export async function fencedCounter(log: PartitionLog): Promise<number> {
  try {
    return (await readFence(log)).fence?.counter ?? 0;
  } catch (error) {
    if (hasCode(error, "forbidden")) return 0;
    throw error;
  }
}
