import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { median, medians, rotate } from "../harness/measure.js";
import { fork, type Remote } from "../harness/remote.js";
import { formatNumber } from "../harness/report.js";
import { type Measurements, progress, type Settings } from "../harness/section.js";
import type { Workspace } from "../harness/workspace.js";
import { systems, type Work } from "../systems/index.js";
import type { Load } from "./rounds.load.js";

export const busyInFlight = 256;

export type Figures = Record<string, number>;

/** Starts every chosen system that can do `work`, and measures them in turns. `measure` must give `busyPerSecond`. */
export async function measureInRounds(
  work: Work,
  { systems: chosen, rounds, seconds, cpuProf }: Settings,
  workspace: Workspace,
  measure: (load: Remote<Load>, seconds: number) => Promise<Figures>,
): Promise<Measurements> {
  const measurements: Required<Measurements> = { figures: {}, notes: {}, skipped: {} };
  const runningSystems: { name: string; load: Remote<Load>; results: Figures[] }[] = [];
  for (const { name } of systems.filter((system) => chosen.includes(system.name) && system[work])) {
    progress(`starting ${name}`);
    const load = fork<Load>(workspace.nest(name), new URL("./rounds.load.ts", import.meta.url));
    const started = await load("start", name, work);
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
  for (let round = 0; round < rounds && runningSystems.length > 0; round++) {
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
        await load("profile", join(cpuProf, `${work}-${name}-${inFlight}`), inFlight, seconds * 2);
    }
    measurements.figures[name] = { ...summarize(results), ...(await load("finish")) };
  }
  return measurements;
}

/** The median of each figure, and the distance from the slowest round to the fastest. */
function summarize(rounds: Figures[]): Figures {
  const rates = rounds.flatMap(({ busyPerSecond }) => busyPerSecond ?? []);
  const busySpreadPercent = (100 * (Math.max(...rates) - Math.min(...rates))) / median(rates);
  return { ...medians(rounds), busySpreadPercent };
}
