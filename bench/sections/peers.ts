import type { Remote } from "../harness/remote.js";
import type { Section } from "../harness/section.js";
import { busyInFlight, type Figures, measureInRounds } from "./rounds.js";
import type { Load } from "./rounds.load.js";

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
  run: (settings, workspace) => measureInRounds("change", settings, workspace, measure),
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
