import { createHash } from "node:crypto";
import { check } from "../../faults/harness/checker.js";
import type { Violation } from "../../faults/harness/history.js";
import { Load } from "../../faults/harness/load.js";
import { finishRun, waitForRecovery } from "../../faults/harness/recovery.js";
import { SeededRandom } from "../../faults/harness/seeded-random.js";
import { faults } from "../faults/index.js";
import { workloads } from "../workloads/index.js";
import { BackupDrill } from "./backup-drill.js";
import { countBranches } from "./branches.js";
import { resetGlobals } from "./globals.js";
import { compareWithReplay } from "./live-state.js";
import { type Scenario, scenarioOf } from "./scenario.js";
import { SimulatedTestbed } from "./simulated-testbed.js";

export interface RunOptions {
  readonly seed: string;
  readonly faults: number;
  /** Receives each fault and each line of the hosts' logs. */
  readonly log?: (line: string) => void;
  /** Also logs every message that a process sends. */
  readonly logsMessages?: boolean;
}

export interface RunResult {
  readonly seed: string;
  readonly scenario: Scenario;
  readonly violations: readonly Violation[];
  /** How often each fault, outcome and rare branch came up. */
  readonly counts: Record<string, number>;
  /** A digest of every message that a process sent, with its time and its bytes. */
  readonly trace: string;
}

/** Runs one seed: load and faults first, and then recovery and the final checks. */
export async function simulate(options: RunOptions): Promise<RunResult> {
  const { seed, log } = options;
  const random = new SeededRandom(seed);
  const scheduler = resetGlobals(random.fork("globals"));
  const scenario = scenarioOf(random.fork("scenario"));
  const counts: Record<string, number> = {};
  const count = (what: string, times = 1) => {
    counts[what] = (counts[what] ?? 0) + times;
  };
  countBranches(count);
  const testbed = new SimulatedTestbed(scheduler, random.fork("testbed"), scenario, { count, log });
  const trace = createHash("sha1");
  testbed.network.observers.add(({ subject, data }, sender) => {
    trace.update(`${scheduler.now} ${sender} ${subject}`).update(data);
    if (options.logsMessages) testbed.log(sender, `> ${subject} ${data.toString("utf8", 0, 400)}`);
  });
  const drill = scenario.takesBackup ? new BackupDrill(testbed) : undefined;
  const onUnhandled = (error) => testbed.abort("crash", `an unhandled error: ${error?.stack}`);
  process.on("unhandledRejection", onUnhandled);
  const run = runScenario(testbed, random, options.faults, drill).catch((error) =>
    testbed.abort("harness", error.stack),
  );
  await scheduler.runUntil(Promise.race([run, testbed.ended])).catch(onUnhandled);
  // Node reports an unhandled rejection only when the real event loop turns.
  await new Promise((resolve) => setImmediate(resolve));
  process.off("unhandledRejection", onUnhandled);
  drill?.removeFiles();

  const { history, recorder } = testbed;
  for (const { reply, enqueued, unknown } of history.calls)
    count(`calls: ${reply?.error?.code ?? (reply ? "ok" : enqueued ? "enqueued" : (unknown ?? "open"))}`);
  count("commits", [...history.log.values()].flat().length);
  count("snapshots", recorder?.snapshots.size ?? 0);
  count("log trims", recorder?.compactionSnapshots.size ?? 0);
  count(
    "reshardings",
    [...history.log.values()]
      .flat()
      .flatMap(({ entries }) => entries)
      .filter(({ command, error }) => command === "migrate" && !error).length,
  );
  count("simulated seconds", Math.round(scheduler.now / 1000));
  return { seed, scenario, violations: check(history), counts, trace: trace.digest("hex") };
}

async function runScenario(
  testbed: SimulatedTestbed,
  random: SeededRandom,
  faultCount: number,
  drill?: BackupDrill,
): Promise<void> {
  const { scenario, scheduler } = testbed;
  await testbed.start();
  const load = new Load(testbed, random.fork("load"));
  const running = [];
  for (const [name, share] of Object.entries(scenario.workloads)) {
    const workload = await workloads[name](load, random.fork(name));
    running.push({ ...workload, stepsPerSecond: workload.stepsPerSecond * share });
  }
  for (const workload of running) load.run(workload);
  const backupAt = random.fork("backup").below(faultCount * scenario.faultEveryMs);
  const backup = drill && scheduler.sleep(backupAt).then(() => drill.backUp());
  await injectFaults(testbed, random.fork("faults"), faultCount);
  testbed.log("run", "the faults have ended");
  await waitForRecovery(load, running);
  await backup;
  load.stop();
  await testbed.until("the queues are empty", () => isDrained(testbed));
  await finishRun(testbed, load, running);
  await compareWithReplay(testbed);
  await drill?.restore(random.fork("restore"));
}

/** Starts faults at random times until `count` have begun, and resolves when they have all ended. */
async function injectFaults(testbed: SimulatedTestbed, random: SeededRandom, count: number): Promise<void> {
  const { scenario, scheduler } = testbed;
  const lots = Object.entries(scenario.faults).flatMap(([name, weight]) =>
    Array(Math.round(weight)).fill(name),
  );
  const injections = [];
  let begun = 0;
  while (begun < count) {
    await scheduler.sleep(-scenario.faultEveryMs * Math.log(1 - random.below(1)));
    const [name, forked] = [random.pick(lots), random.fork(injections.length)];
    let target: string | undefined;
    const injection = faults[name].inject({
      testbed,
      random: forked,
      lasts: (minMs, maxMs) => scheduler.sleep(forked.between(minMs, maxMs)),
      begin(affected) {
        [target, begun] = [affected, begun + 1];
        testbed.count(`faults: ${name}`);
        testbed.log("fault", `${name} begins: ${target}`);
      },
    });
    injections.push(injection.then(() => target && testbed.log("fault", `${name} ends: ${target}`)));
  }
  await Promise.all(injections);
  // A message that a fault has held back may still be on its way.
  await scheduler.sleep(Math.max(0, testbed.network.lastLateArrival - scheduler.now));
}

function isDrained({ jetstream }: SimulatedTestbed): boolean {
  return [...jetstream.streams].every(
    ([name, { store }]) => !/_(queue|intake)/.test(name) || store.messages.length === 0,
  );
}
