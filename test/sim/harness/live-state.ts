import { PartitionProcessor } from "../../../src/engine/host/partition/partition-processor.js";
import type { SimulatedTestbed } from "./simulated-testbed.js";

/** For each partition, the processor of the host that took it over last. */
const processors = new Map<string, PartitionProcessor>();
let onTakeover: ((processor: PartitionProcessor) => void) | undefined;

const { run } = PartitionProcessor.prototype;
PartitionProcessor.prototype.run = function () {
  const { name } = this.state.log.partition;
  const [head, other] = [this.writer.head, processors.get(name)?.writer.head];
  // A delayed host can finish its takeover after another has already replaced it.
  if (head.log !== other?.log || head.epoch > other.epoch) processors.set(name, this);
  onTakeover?.(this);
  return run.call(this);
};

/** Kills the hosts, and compares the states that they held with those that a new host builds without snapshots. */
export async function compareWithReplay(testbed: SimulatedTestbed): Promise<void> {
  const { hosts, jetstream, history } = testbed;
  const partitions = [...history.log.keys()];
  // Compare only the rows that outlast the restart, because an owner may remove the others at any time.
  const liveUntil = Date.now() + 100_000;
  const isLevelWithLog = (name: string) => {
    const { batchInFlight, writer, ownership } = processors.get(name);
    return (
      !ownership.signal.aborted &&
      !batchInFlight?.entries.length &&
      writer.head.counter === history.log.get(name).length
    );
  };
  const live = await testbed.until("no commit is in flight", () => {
    if (!partitions.every(isLevelWithLog)) return undefined;
    for (const host of hosts) host.kill();
    return new Map(partitions.map((name) => [name, rowsOf(processors.get(name), liveUntil)]));
  });
  for (const { store } of jetstream.streams.values())
    store.remove(({ subject }) => subject.startsWith("latchlog.snap."));
  onTakeover = (processor) => {
    const { name } = processor.state.log.partition;
    const before = live.get(name);
    if (processor.context.js !== hosts[0].node?.js || !live.delete(name)) return;
    const after = rowsOf(processor, liveUntil);
    const different = [...before, ...after].find((row) => before.has(row) !== after.has(row));
    if (different)
      testbed.abort(
        "replay",
        `${name}: only ${before.has(different) ? "the live state" : "the replay"} has ${different}`,
      );
  };
  await hosts[0].start();
  await testbed.until("a host has replayed every log", () => live.size === 0);
}

function rowsOf({ state }: PartitionProcessor, liveUntil: number): Set<string> {
  const rows = state.store
    .snapshot()
    .flatMap(({ actor, tenant, shard, status, rows }) =>
      rows.flatMap((row) =>
        row.expiresAt <= liveUntil ? [] : JSON.stringify([actor.name, tenant, shard, status, row]),
      ),
    );
  return new Set(rows);
}
