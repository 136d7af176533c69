import type { Commit } from "../../engine/log/commit.js";
import type { PartitionLog } from "../../engine/log/partition-log.js";

/**
 * The commit with this counter, its signature checked, or nothing if it is gone. A stream knows only its own
 * sequence, which partitions share. So this halves the range below `later`, a commit that does not precede it.
 */
export async function seekCommit(
  log: PartitionLog,
  counter: number,
  later: Commit,
): Promise<Commit | undefined> {
  if (later.counter === counter) return later;
  // Each commit between takes a sequence of its own. Where one partition is the busy one, the first guess is right.
  let [low, high] = [1, later.seq - (later.counter - counter)];
  for (let guess = high; low <= high; guess = Math.ceil((low + high) / 2)) {
    const found = await log.from(guess);
    if (found?.counter === counter) return found;
    if (found && found.counter < counter) low = found.seq + (counter - found.counter);
    else high = Math.min(guess - 1, found ? found.seq - (found.counter - counter) : guess);
  }
  return undefined;
}
