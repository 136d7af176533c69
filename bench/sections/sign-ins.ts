import type { Remote } from "../harness/remote.js";
import type { Section } from "../harness/section.js";
import { busyInFlight, type Figures, measureInRounds } from "./rounds.js";
import type { Load } from "./rounds.load.js";

const fewInFlight = 16;

export const signIns: Section = {
  name: "sign-ins",
  title: "Whole sign-ins of six steps, each for a new user",
  columns: {
    lonePerSecond: "1 caller: /s",
    loneP50Ms: "p50 ms",
    fewPerSecond: `${fewInFlight} callers: /s`,
    fewP50Ms: "p50 ms",
    busyPerSecond: `${busyInFlight} callers: /s`,
    busySpreadPercent: "spread %",
    busyP50Ms: "p50 ms",
    busyP99Ms: "p99 ms",
    hostCpuUs: "host CPU µs",
    clientCpuUs: "client CPU µs",
    logBytes: "bytes in the log",
    diskBytes: "on disk",
    streams: "streams",
    reservedMiB: "reserved MiB",
  },
  run: (settings, workspace) => measureInRounds("signIn", settings, workspace, measure),
};

async function measure(load: Remote<Load>, seconds: number): Promise<Figures> {
  // A process that has waited for its turn has cold caches, and V8 has shrunk its heap.
  await load("change", busyInFlight, seconds / 3);
  const busy = await load("change", busyInFlight, seconds);
  const few = await load("change", fewInFlight, seconds);
  const lone = await load("change", 1, seconds / 2);
  return {
    lonePerSecond: lone.perSecond,
    loneP50Ms: lone.p50Ms,
    fewPerSecond: few.perSecond,
    fewP50Ms: few.p50Ms,
    busyPerSecond: busy.perSecond,
    busyP50Ms: busy.p50Ms,
    busyP99Ms: busy.p99Ms,
    ...busy.details,
  };
}
