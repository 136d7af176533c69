import { medians, rotate, secondsOf } from "../harness/measure.js";
import { progress, type Section } from "../harness/section.js";
import { sendLogins } from "./audit.log.js";
import { caughtUp, startAuditServer } from "./audit.server.js";

export const indexing: Section = {
  name: "indexing",
  title: "Commands at full speed, without and with the audit index",
  columns: { perSecond: "commands /s", catchUpSeconds: "index complete after, s" },
  rows: { without: "Without the index", with: "With the index following" },

  async run({ keys, rounds }, workspace) {
    const size = Math.round(keys / 20);
    const start = async (name: string) => ({
      name,
      server: await startAuditServer(workspace.nest(name), size),
      results: [] as Record<string, number>[],
    });
    const sides = [await start("without"), await start("with")];
    // The first round warms the processes up, and is not counted.
    for (let round = 0; round <= rounds; round++) {
      for (const { name, server, results } of rotate(sides, round)) {
        progress(`round ${round}/${rounds} ${name}`);
        const hasIndex = name === "with";
        if (hasIndex) await caughtUp(server);
        const perSecond = size / (await secondsOf(() => sendLogins(server.latch, round * size, size, size)));
        results.push({
          perSecond,
          ...(hasIndex && { catchUpSeconds: await secondsOf(() => caughtUp(server)) }),
        });
      }
    }
    return {
      figures: Object.fromEntries(sides.map(({ name, results }) => [name, medians(results.slice(1))])),
    };
  },
};
