import { PartitionProcessor } from "../../../src/engine/host/partition/partition-processor.js";
import type { PartitionState } from "../../../src/engine/host/partition/partition-state.js";
import type { SimulatedTestbed } from "./simulated-testbed.js";

/** For each partition, the state in the memory of the host that took it over last. */
const liveStates = new Map<string, PartitionState>();

const { run } = PartitionProcessor.prototype;
PartitionProcessor.prototype.run = function () {
  liveStates.set(this.state.log.partition.name, this.state);
  return run.call(this);
};

/** Stops the hosts, and compares the states that they held with those that a new host builds without snapshots. */
export async function compareWithReplay(testbed: SimulatedTestbed): Promise<void> {
  const { hosts, jetstream, history } = testbed;
  // Kill the hosts at a moment when no commit is in flight, because their memory is then level with the log.
  let live: Map<string, PartitionState>;
  await testbed.until("no commit is in flight", () => {
    if (!hosts.every((host) => host.isHealthy()) || testbed.scheduler.now - lastWriteAt(testbed) < 300)
      return false;
    live = new Map(liveStates);
    for (const host of hosts) host.kill();
    return true;
  });
  const commits = [...history.log.values()].flat();
  for (const [name, { store }] of jetstream.streams) if (name.includes("_snap_")) store.remove(() => true);
  await hosts[0].start();
  await testbed.until("a host has replayed the log", () => hosts[0].isHealthy());
  const now = Date.now() + 10_000;
  for (const [partition, state] of live) {
    if (!history.log.has(partition)) continue;
    const [before, after] = [state, liveStates.get(partition)].map((each) => rowsOf(each, now));
    const different = [...before, ...after].find((row) => before.has(row) !== after.has(row));
    const hasChanged = history.log
      .get(partition)
      .some((commit) => commit.entries.length > 0 && !commits.includes(commit));
    if (different && !hasChanged)
      testbed.abort(
        "replay",
        `${partition}: only ${before.has(different) ? "the live state" : "the replay"} has ${different}`,
      );
  }
}

function lastWriteAt({ jetstream }: SimulatedTestbed): number {
  return Math.max(
    ...[...jetstream.streams].map(([name, { storedAt }]) => (name.includes("_log_") ? storedAt : 0)),
  );
}

function rowsOf({ store }: PartitionState, now: number): Set<string> {
  const rows = store
    .snapshot()
    .flatMap(({ actor, tenant, shard, status, rows }) =>
      rows.flatMap((row) =>
        row.expiresAt <= now ? [] : JSON.stringify([actor.name, tenant, shard, status, row]),
      ),
    );
  return new Set(rows);
}
