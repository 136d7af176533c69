import type { Commit } from "../../engine/log/commit.js";
import type { PartitionLog } from "../../engine/log/partition-log.js";

/**
 * Finds the commit with this counter and verifies its signature. Returns undefined if the commit no longer
 * exists. JetStream can only look up stream sequences, which several partitions share, so this is a binary
 * search over them. `later` is the upper bound: any commit at or after the one that is wanted.
 */
export async function seekCommit(
  log: PartitionLog,
  counter: number,
  later: Commit,
): Promise<Commit | undefined> {
  if (later.counter === counter) return later;
  // Every commit in between uses one sequence, which gives the highest possible one. Try that first: it is
  // correct if no other partition has written in between.
  let [low, high] = [1, later.seq - (later.counter - counter)];
  for (let guess = high; low <= high; guess = Math.ceil((low + high) / 2)) {
    const found = await log.from(guess);
    if (found?.counter === counter) return found;
    if (found && found.counter < counter) low = found.seq + (counter - found.counter);
    else high = Math.min(guess - 1, found ? found.seq - (found.counter - counter) : guess);
  }
  return undefined;
}
