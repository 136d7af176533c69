import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { workloads } from "../workloads/index.js";
import { check } from "./checker.js";
import { type FaultContext, faults } from "./faults.js";
import type { Defect } from "./host-process.js";
import { Load } from "./load.js";
import type { FaultBatch } from "./plan.js";
import { ProcessTestbed } from "./process-testbed.js";
import { finishRun, waitForRecovery } from "./recovery.js";
import type { Report } from "./report.js";
import { SeededRandom } from "./seeded-random.js";

export interface RunOptions {
  /** Determines the faults and the workloads' random choices. The timing of real processes is not repeatable. */
  readonly seed: string;
  readonly servers: number;
  readonly plan: Iterable<FaultBatch>;
  /** Stop after this many faults. Default: when the plan ends. */
  readonly faults?: number;
  readonly defect?: Defect;
  /** Default: compact. */
  readonly layout?: "compact" | "regional";
  onBatch?(batch: FaultBatch, tookMs: number, faultsSoFar: number): void;
}

const maxAttempts = 5;
const mib = 1024 * 1024;

/** Injects faults under load, and checks the history. After a violation the folder is kept. */
export async function runFaults(options: RunOptions): Promise<Report> {
  const { seed, servers, defect, layout, faults: maxFaults } = options;
  const startedAt = performance.now();
  const folder = mkdtempSync(join(tmpdir(), "latchlog-faults-"));
  // Large enough for what the streams reserve and the run writes, but small enough to fill quickly.
  const storeBytes = (96 + Math.ceil((maxFaults ?? 0) / 3)) * mib;
  const testbed = new ProcessTestbed({ folder, servers, storeBytes, defect, layout });
  const random = new SeededRandom(seed);
  const load = new Load(testbed, random.fork("load"));
  const injected: string[] = [];
  const removeFolder = () => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  process.once("exit", removeFolder);
  try {
    await testbed.start();
    const running = await Promise.all(workloads.map((start) => start(load, random.fork(start.name))));
    await waitForRecovery(load, running);
    for (const workload of running) load.run(workload);

    let serial = 0;
    for (const batch of options.plan) {
      const batchStartedAt = performance.now();
      const forked = random.fork(serial++);
      // One fault can stop the traffic that triggers another. Inject any fault that was not triggered again.
      for (let left = batch, attempts = 1; left.length > 0; attempts++) {
        if (attempts > maxAttempts) throw new Error(`the traffic that triggers ${left} never came`);
        left = await inject(left, testbed, load, forked.fork(attempts));
        await waitForRecovery(load, running);
      }
      injected.push(...batch);
      options.onBatch?.(batch, performance.now() - batchStartedAt, injected.length);
      if (injected.length >= maxFaults) break;
      // A negative control can stop as soon as the checker detects the defect.
      if (defect && check(testbed.history).length > 0) break;
    }
    if (!defect)
      await testbed.until("a log has been trimmed", () => testbed.recorder.compactionSnapshots.size > 0);
    await finishRun(testbed, load, running);
  } catch (error) {
    testbed.abort("harness", error.stack);
  } finally {
    load.stop();
    await testbed.stop();
    process.off("exit", removeFolder);
  }

  const { history, recorder } = testbed;
  const violations = check(history);
  if (violations.length === 0 || defect) removeFolder();
  else writeFileSync(join(folder, "history.json"), JSON.stringify({ ...history, log: [...history.log] }));
  const [snapshots, trims] = [recorder?.snapshots.size ?? 0, recorder?.compactionSnapshots.size ?? 0];
  const tookMs = performance.now() - startedAt;
  return { seed, servers, folder, tookMs, injected, history, snapshots, trims, violations };
}

/** Injects a batch of faults. Resolves to those that were never triggered. */
async function inject(
  batch: FaultBatch,
  testbed: ProcessTestbed,
  load: Load,
  random: SeededRandom,
): Promise<FaultBatch> {
  const target = await findTarget(testbed, random.fork("target"));
  const outcomes = await Promise.all(
    batch.map(async (name) => {
      const forked = random.fork(name);
      await sleep(forked.below(300));
      testbed.log("fault", `${name} begins (${target.partition} on ${target.host.name})`);
      const missed = (await faults[name].inject({ testbed, load, random: forked, batch, target })) === false;
      testbed.log("fault", `${name} ${missed ? "was not triggered" : "ends"}`);
      return missed ? [name] : [];
    }),
  );
  return outcomes.flat();
}

function findTarget(testbed: ProcessTestbed, random: SeededRandom): Promise<FaultContext["target"]> {
  const busy = [...testbed.history.log].filter(([, commits]) =>
    commits.some(({ entries }) => entries.some(({ correlationId }) => correlationId?.startsWith("probe"))),
  );
  const [partition] = random.pick(busy);
  return testbed.until(`${partition} has an owner`, async () => {
    const { partitions } = await testbed.clients[0].latch.status();
    const { owner, epoch } = partitions.find(({ name }) => name === partition);
    const host = testbed.hosts.find(({ serving }) => serving?.id === owner);
    const stream = testbed.js.names.stream(`log_${partition.split(".", 3).join("_")}`);
    return host && { partition, epoch, stream, host };
  });
}
