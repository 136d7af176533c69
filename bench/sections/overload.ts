import { setTimeout as delay } from "node:timers/promises";
import { type Measurements, progress, type Section } from "../harness/section.js";
import { startTestbed } from "../latchlog/testbed.js";

export const overload: Section = {
  name: "overload",
  title: "Ten times as many commands as a host can take",
  columns: {
    capacity: "capacity /s",
    offered: "offered /s",
    acceptedPercent: "accepted %",
    overloadedPercent: "overloaded %",
    unavailablePercent: "unavailable %",
    unansweredPercent: "no answer %",
    beforeMiB: "host's peak MiB: before",
    earlyMiB: "half-way",
    lateMiB: "at the end",
  },

  async run({ keys: scale, seconds }, workspace) {
    // By default, long enough to fill the three queues of 128 MiB.
    const floodSeconds = seconds * 20;
    const figures: Measurements["figures"] = {};
    for (const lane of ["direct", "queued"] as const) {
      const own = workspace.nest(lane);
      const { host, load } = await startTestbed(own, Math.round(scale / 100));
      await load("rotate", Math.round(scale / 50), 256, lane);
      const capacity = await load("rotate", Math.round(scale / 20), 256, lane);
      progress(`flooding the ${lane} lane`);
      const beforeMiB = await host.gauge("peakMiB");
      const [flood, earlyMiB] = await Promise.all([
        load("flood", lane, capacity * 10, floodSeconds),
        delay(floodSeconds * 500).then(() => host.gauge("peakMiB")),
      ]);
      const { offered, accepted, overloaded, unavailable } = flood;
      figures[lane] = {
        capacity,
        offered: offered / flood.seconds,
        acceptedPercent: (100 * accepted) / offered,
        overloadedPercent: (100 * overloaded) / offered,
        unavailablePercent: (100 * unavailable) / offered,
        unansweredPercent: (100 * (offered - accepted - overloaded - unavailable)) / offered,
        beforeMiB,
        earlyMiB,
        lateMiB: await host.gauge("peakMiB"),
      };
      await own.close();
    }
    return { figures };
  },
};
