// Counts how often the engine takes the branches that only a fault can reach. A count of zero shows a gap in the faults.

import { Follower } from "../../../src/engine/follower/follower.js";
import { PartitionSupervisor } from "../../../src/engine/host/cluster/partition-supervisor.js";
import { DuplicateResponder } from "../../../src/engine/host/partition/duplicate-responder.js";
import { PartitionProcessor } from "../../../src/engine/host/partition/partition-processor.js";
import { QueueProgress } from "../../../src/engine/host/partition/queue-progress.js";
import { ShardResolver } from "../../../src/engine/host/partition/shard-resolver.js";
import { StreamReader } from "../../../src/engine/nats/stream-reader.js";

let count: (what: string) => void;

export function countBranches(counter: typeof count): void {
  count = counter;
}

/** Counts the calls of a method. With `isTaken`, it counts only those whose arguments and result pass that test. */
function watch(what: string, { prototype }, method: string, isTaken = (_result, ..._args) => true): void {
  const original = prototype[method];
  if (!original) throw new Error(`there is no method ${method} to watch`);
  prototype[method] = function (...args) {
    const result = original.apply(this, args);
    if (isTaken.call(this, result, ...args)) count(`branches: ${what}`);
    return result;
  };
}

watch("a duplicate was answered from the log", DuplicateResponder, "add");
watch("a queue's cursor stopped a redelivery", QueueProgress, "isRedelivery", Boolean);
watch("a queued command was decided out of order", QueueProgress, "noteDecidedAhead");
watch("a command went on to another partition", ShardResolver, "forward");
watch("a write was slow, so callers were told to retry", PartitionProcessor, "answerUnavailable", (_, why) =>
  why.includes("confirming"),
);
watch("a standby began to take over", PartitionSupervisor, "takeOver", function () {
  return this.attempt.state.freedUpTo !== undefined;
});
watch("a reader replaced its consumer", StreamReader, "backOff");
watch("a follower rebuilt its model", Follower, "replaceReplica");
