// The load process of one system. Each has its own, so that one client's heap or compiled code cannot slow another.
import { closedLoop, type Sample, seededIndexes } from "../harness/measure.js";
import { installedVersion } from "../harness/packages.js";
import { expose } from "../harness/remote.js";
import type { Workspace } from "../harness/workspace.js";
import { systems, type Work } from "../systems/index.js";
import { keyCount, type RunningSystem, Unavailable } from "../systems/system.js";

const seed = 0x1a7c4106;

export type Load = {
  start(name: string, work: Work): Promise<{ description: string } | { skipped: string }>;
  change(inFlight: number, seconds: number): Promise<Sample & { details?: Record<string, number> }>;
  profile(prefix: string, inFlight: number, seconds: number): Promise<void>;
  read(seconds: number): Promise<Sample | undefined>;
  /** Throws unless exactly the acknowledged changes are stored. Returns their number, and the system's footprint. */
  finish(): Promise<Record<string, number>>;
};

await expose((workspace: Workspace): Load => {
  const nextKey = seededIndexes(seed, keyCount);
  const busy = new Uint8Array(keyCount);
  let system: RunningSystem;
  let acknowledged = 0;

  // A token has one holder, so skip keys that have a change in flight. No system then pays for conflicts or row locks.
  async function changeOne(): Promise<void> {
    let key = nextKey();
    while (busy[key]) key = nextKey();
    busy[key] = 1;
    await system.change(key);
    busy[key] = 0;
    acknowledged++;
  }

  return {
    async start(name, work) {
      const entry = systems.find((candidate) => candidate.name === name);
      const load = entry?.[work];
      if (!load) throw new Error(`No system called ${name} does ${work}.`);
      try {
        const missing = entry.packages.find((item) => !installedVersion(item));
        if (missing) throw new Unavailable(`The npm package ${missing}`, "npm ci --prefix bench");
        system = await (await load()).start(workspace);
      } catch (error) {
        if (error instanceof Unavailable) return { skipped: error.message };
        throw error;
      }
      const versions = entry.packages.map((item) => `${item} ${installedVersion(item)}`);
      return { description: [system.description, ...versions].join("; ") };
    },
    async change(inFlight, seconds) {
      await system.details?.(0);
      const sample = await closedLoop(changeOne, inFlight, seconds);
      return { ...sample, details: await system.details?.(sample.count) };
    },
    profile: async (prefix, inFlight, seconds) =>
      system.profile?.(prefix, () => closedLoop(changeOne, inFlight, seconds)),
    async read(seconds) {
      const read = system.read?.bind(system);
      return read && closedLoop(() => read(nextKey()), 1, seconds);
    },
    async finish() {
      const { counters, auditRecords } = await system.stored();
      if (counters !== acknowledged || auditRecords !== acknowledged) {
        throw new Error(
          `${acknowledged} changes were acknowledged, but the counters add up to ${counters} ` +
            `and there are ${auditRecords} audit records.`,
        );
      }
      const footprint = await system.footprint?.(acknowledged);
      await system.stop();
      return { acknowledgedAndStored: acknowledged, ...footprint };
    },
  };
});
