import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { median, medians, rotate } from "../harness/measure.js";
import { fork, type Remote } from "../harness/remote.js";
import { formatNumber } from "../harness/report.js";
import { type Measurements, progress, type Section } from "../harness/section.js";
import type { Load } from "./peers.load.js";

const busyInFlight = 256;

type Figures = Record<string, number>;

export const peers: Section = {
  name: "peers",
  title: "One durable change to one of 10,000 keys, with an audit record",
  columns: {
    busyPerSecond: `${busyInFlight} in flight: /s`,
    busySpreadPercent: "spread %",
    busyP50Ms: "p50 ms",
    busyP99Ms: "p99 ms",
    lonePerSecond: "one at a time: /s",
    loneP50Ms: "p50 ms",
    loneP99Ms: "p99 ms",
    readP50Us: "read p50 µs",
    commandsPerCommit: "commands per commit",
    bytesPerEntry: "bytes per entry",
    hostCpuUs: "host CPU µs",
    clientCpuUs: "client CPU µs",
  },

  async run({ systems, rounds, seconds, cpuProf }, workspace) {
    const measurements: Required<Measurements> = { figures: {}, notes: {}, skipped: {} };
    const runningSystems: { name: string; load: Remote<Load>; results: Figures[] }[] = [];
    for (const name of new Set(systems)) {
      progress(`starting ${name}`);
      const load = fork<Load>(workspace.nest(name), new URL("./peers.load.ts", import.meta.url));
      const started = await load("start", name);
      if ("skipped" in started) {
        measurements.skipped[name] = started.skipped;
        continue;
      }
      measurements.notes[name] = started.description;
      runningSystems.push({ name, load, results: [] });
    }

    for (const { name, load } of runningSystems) {
      progress(`warming up ${name}`);
      await measure(load, seconds);
    }
    for (let round = 0; round < rounds; round++) {
      for (const { name, load, results } of rotate(runningSystems, round)) {
        const result = await measure(load, seconds);
        results.push(result);
        const [busy, lone] = [result.busyPerSecond, result.lonePerSecond].map(formatNumber);
        progress(`round ${round + 1}/${rounds} ${name}: ${busy}/s, one at a time ${lone}/s`);
      }
    }

    for (const { name, load, results } of runningSystems) {
      // After the rounds, so that the profiler slows none of them.
      if (cpuProf !== undefined) {
        mkdirSync(cpuProf, { recursive: true });
        for (const inFlight of [busyInFlight, 1])
          await load("profile", join(cpuProf, `${name}-${inFlight}`), inFlight, seconds * 2);
      }
      measurements.figures[name] = { ...summarize(results), acknowledgedAndStored: await load("finish") };
    }
    return measurements;
  },
};

async function measure(load: Remote<Load>, seconds: number): Promise<Figures> {
  // A process that has waited for its turn has cold caches, and V8 has shrunk its heap.
  await load("change", busyInFlight, seconds / 3);
  const busy = await load("change", busyInFlight, seconds);
  const lone = await load("change", 1, seconds / 2);
  const read = await load("read", seconds / 6);
  return {
    busyPerSecond: busy.perSecond,
    busyP50Ms: busy.p50Ms,
    busyP99Ms: busy.p99Ms,
    lonePerSecond: lone.perSecond,
    loneP50Ms: lone.p50Ms,
    loneP99Ms: lone.p99Ms,
    ...busy.details,
    ...(read && { readP50Us: read.p50Ms * 1000 }),
  };
}

/** The median of each figure, and the distance from the slowest round to the fastest. */
function summarize(rounds: Figures[]): Figures {
  const rates = rounds.flatMap(({ busyPerSecond }) => busyPerSecond ?? []);
  const busySpreadPercent = (100 * (Math.max(...rates) - Math.min(...rates))) / median(rates);
  return { ...medians(rounds), busySpreadPercent };
}
