import type { SeededRandom } from "../../faults/harness/seeded-random.js";
import { faults } from "../faults/index.js";
import { workloads } from "../workloads/index.js";

export type Scenario = ReturnType<typeof scenarioOf>;

/**
 * Chooses a run's cluster, workloads and faults. Each run leaves out some kinds of workload and fault, and favours
 * others. Rare combinations then come up far more often than they would if every run had an even mix.
 */
export function scenarioOf(random: SeededRandom) {
  const someOf = (names: string[], share: number, weight: () => number): Record<string, number> => {
    const chosen = random.shuffled(names).filter((_, index) => index < 2 || random.chance(share));
    return Object.fromEntries(chosen.map((name) => [name, Number(weight().toPrecision(2))]));
  };
  const servers = random.pick([1, 3, 5, 5]);
  // Without regions, a deployment has the compact layout.
  const regions = random.pick([
    undefined,
    undefined,
    ["apac", "enam"],
    ["apac", "enam"],
    ["apac", "enam", "weur"],
  ]);
  const possibleFaults = Object.keys(faults).filter((name) => servers > 1 || !faults[name].needsCluster);
  return {
    servers,
    hosts: random.pick([1, 2, 2, 3]),
    layout: { regions },
    latencyMs: random.pick([0.1, 0.3, 1, 5]),
    /** The most by which a machine's clock runs fast or slow. NTP itself slews a clock by up to 0.0005. */
    maxDrift: random.pick([0, 0.00005, 0.0005]),
    snapshotAfterBytes: random.pick([2, 16, 64]) * 1024,
    /** For each workload, the share of its full rate at which it runs. */
    workloads: someOf(Object.keys(workloads), 0.3, () => random.between(0.04, 0.4)),
    /** For each kind of fault, how likely it is to be the next one. */
    faults: someOf(possibleFaults, 0.5, () => random.between(1, 8)),
    /** The mean time from the start of one fault to the start of the next. Faults overlap. */
    faultEveryMs: Math.round(random.between(200, 1000)),
    takesBackup: random.chance(0.15),
  };
}
