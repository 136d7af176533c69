import { medians, rotate, secondsOf } from "../harness/measure.js";
import { fork, type Remote } from "../harness/remote.js";
import { progress, type Section } from "../harness/section.js";
import { type Host, startDeployment } from "../latchlog/deployment.js";
import type { RecordLoad } from "./records.load.js";

type Figures = Record<string, number>;

interface Case {
  name: string;
  host: Host;
  load: Remote<RecordLoad>;
  figures: Figures;
}

const [loneCalls, busyPuts, busyScans, followerScans] = [300, 10_000, 1500, 2000];

export const records: Section = {
  name: "records",
  title: "Ten times the records",
  columns: {
    records: "records",
    hostBytes: "host bytes per record",
    putP50Ms: "put: p50 ms",
    putsPerSecond: "256 in flight: /s",
    putCpuUs: "host CPU µs",
    scanP50Ms: "100-row scan: p50 ms",
    scanCpuUs: "host CPU µs",
    followerScanUs: "in a follower µs",
  },
  rows: { small: "Base", large: "10 × records" },

  async run({ keys, rounds }, workspace) {
    const small = Math.round(keys / 1000) * 100;
    const cases: Case[] = [];
    for (const [name, count] of Object.entries({ small, large: small * 10 })) {
      progress(`${count} records`);
      const nest = workspace.nest(name);
      const deployment = await startDeployment(nest);
      const host = await deployment.startHost();
      const load = fork<RecordLoad>(nest, new URL("./records.load.ts", import.meta.url));
      const emptyBytes = await host.gauge("liveBytes");
      await load("fill", deployment.url, count);
      const hostBytes = ((await host.gauge("liveBytes")) - emptyBytes) / count;
      cases.push({ name, host, load, figures: { records: count, hostBytes } });
    }

    /** The first round warms up. */
    async function inRounds(measure: (each: Case) => Promise<Figures>): Promise<void> {
      const results = new Map<Case, Figures[]>(cases.map((each) => [each, []]));
      for (let round = 0; round <= rounds; round++) {
        for (const each of rotate(cases, round)) results.get(each)?.push(await measure(each));
      }
      for (const [{ figures }, all] of results) Object.assign(figures, medians(all.slice(1)));
    }

    await inRounds(onHost);
    // Measure the follower last, because it runs in the load process and would slow down each put.
    await inRounds(async ({ load }) => ({ followerScanUs: await load("scanFollower", followerScans) }));
    return { figures: Object.fromEntries(cases.map(({ name, figures }) => [name, figures])) };
  },
};

/** A single call mostly waits for fsync, which would hide a slow store. So also measure the host's CPU under load. */
async function onHost({ host, load }: Case): Promise<Figures> {
  async function costOf(count: number, work: () => Promise<unknown>): Promise<[cpuUs: number, rate: number]> {
    const beforeUs = await host.gauge("cpuUs");
    const seconds = await secondsOf(work);
    return [((await host.gauge("cpuUs")) - beforeUs) / count, count / seconds];
  }

  const putP50Ms = await load("put", loneCalls, 1);
  const [putCpuUs, putsPerSecond] = await costOf(busyPuts, () => load("put", busyPuts, 256));
  await load("deleteAdded");
  const scanP50Ms = await load("scan", loneCalls, 1);
  const [scanCpuUs] = await costOf(busyScans, () => load("scan", busyScans, 32));
  return { putP50Ms, putsPerSecond, putCpuUs, scanP50Ms, scanCpuUs };
}
