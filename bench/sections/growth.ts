import { median, medians, rotate, secondsOf } from "../harness/measure.js";
import { progress, type Section } from "../harness/section.js";
import { startTestbed, type Testbed } from "../latchlog/testbed.js";
import { loadingInFlight } from "../latchlog/tokens.js";

const restarts = 3;

type Figures = Record<string, number>;

export const growth: Section = {
  name: "growth",
  title: "Ten times the keys, and ten times the history",
  columns: {
    keys: "keys",
    history: "changes in the log",
    perSecond: "256 in flight: /s",
    hostCpuUs: "host CPU µs",
    restartMs: "restart ms",
    ids: "IDs remembered",
    idBytes: "bytes per ID",
  },
  rows: { base: "Base", keys: "10 × keys", history: "10 × history" },

  async run({ keys: scale, rounds }, workspace) {
    const [keys, history] = [Math.round(scale / 100), Math.round(scale / 10)];
    const sizes = {
      base: { keys, history },
      keys: { keys: keys * 10, history },
      history: { keys, history: history * 10 },
    };
    const cases: { name: string; testbed: Testbed; figures: Figures; results: Figures[] }[] = [];
    for (const [name, size] of Object.entries(sizes)) {
      progress(`${size.keys} keys, ${size.history} changes`);
      const testbed = await startTestbed(workspace.nest(name), size.keys);
      const figures = {
        ...size,
        ...(await makeHistory(testbed, size.history)),
        restartMs: await restartMs(testbed),
      };
      cases.push({ name, testbed, figures, results: [] });
    }

    // Each round adds to the history, so send a small, fixed number of commands. The first round is a warm-up.
    const commands = Math.round(history / 5);
    for (let round = 0; round <= rounds; round++) {
      for (const { testbed, results } of rotate(cases, round)) {
        const beforeUs = await testbed.host.gauge("cpuUs");
        const perSecond = await testbed.load("rotate", commands, 256, "direct");
        const hostCpuUs = ((await testbed.host.gauge("cpuUs")) - beforeUs) / commands;
        if (round > 0) results.push({ perSecond, hostCpuUs });
      }
    }
    for (const { testbed } of cases) await testbed.load("check");
    const rows = cases.map(({ name, figures, results }) => [name, { ...figures, ...medians(results) }]);
    return { figures: Object.fromEntries(rows) };
  },
};

/** The number of keys stays the same, so any growth in the host's memory comes from the command IDs. */
async function makeHistory({ host, load }: Testbed, changes: number): Promise<Figures> {
  const warmUp = Math.round(changes / 10);
  await load("rotate", warmUp, loadingInFlight, "direct");
  const [idsBefore, bytesBefore] = [await load("rememberedIds"), await host.gauge("liveBytes")];
  await load("rotate", changes - warmUp, loadingInFlight, "direct");
  const [ids, bytes] = [await load("rememberedIds"), await host.gauge("liveBytes")];
  return { ids, idBytes: (bytes - bytesBefore) / (ids - idsBefore) };
}

/** Measures the time from starting the process until its health check passes. */
async function restartMs(testbed: Testbed): Promise<number> {
  const timesMs: number[] = [];
  while (timesMs.length < restarts) {
    await testbed.host.end("SIGTERM");
    const seconds = await secondsOf(async () => {
      testbed.host = await testbed.startHost();
    });
    timesMs.push(seconds * 1000);
  }
  return median(timesMs);
}
