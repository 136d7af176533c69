import { setTimeout as delay } from "node:timers/promises";
import { medians, waitUntil } from "../harness/measure.js";
import { type Measurements, progress, type Section } from "../harness/section.js";
import { token } from "../latchlog/actors.js";
import type { Host } from "../latchlog/deployment.js";
import { startTestbed, type Testbed } from "../latchlog/testbed.js";

const maxRounds = 3;
const stableMs = 1500;

export const failover: Section = {
  name: "failover",
  title: "One of two hosts ends, under load",
  columns: {
    keys: "live keys",
    movedKeys: "on that host",
    queuedMs: "longest wait: queued ms",
    directMs: "direct ms",
    worstMs: "in any round ms",
    failed: "failed in all",
  },
  rows: { SIGKILL: "kill -9" },

  async run({ keys: scale, rounds }, workspace) {
    const keys = Math.round(scale / 10);
    const testbed = await startTestbed(workspace, keys);
    const figures: Measurements["figures"] = {};
    /** Oldest first, as `status` lists them. */
    const hosts: Host[] = [testbed.host];
    for (const signal of ["SIGKILL", "SIGTERM"] as const) {
      const results = [];
      while (results.length < Math.min(rounds, maxRounds)) {
        hosts.push(await testbed.startHost());
        const shares = await settledShares(testbed);
        const movedKeys = Math.max(...shares);
        const [victim] = hosts.splice(shares.indexOf(movedKeys), 1);
        await testbed.load("startCalling");
        await delay(500);
        await victim?.end(signal);
        // Callers pick keys at random, so by now each one that the failover can block is blocked. `stopCalling` waits
        // for their commands.
        await delay(500);
        const seen = await testbed.load("stopCalling");
        progress(`${signal}: ${Math.round(seen.queuedMs)} ms queued, ${Math.round(seen.directMs)} ms direct`);
        results.push({ keys, movedKeys, ...seen });
      }
      figures[signal] = {
        ...medians(results),
        worstMs: Math.max(...results.flatMap(({ queuedMs, directMs }) => [queuedMs, directMs])),
        failed: results.reduce((sum, { failed }) => sum + failed, 0),
      };
    }
    await testbed.load("check");
    return { figures };
  },
};

/** Waits until every partition has a stable owner and a standby, and returns the number of tokens on each host. */
async function settledShares({ load }: Testbed): Promise<number[]> {
  let shares: number[] = [];
  let owners = "";
  const isSettled = async (): Promise<boolean> => {
    const { hosts, partitions } = await load("status");
    const ours = partitions.filter(({ name }) => name.includes(`.${token.group.name}.`));
    shares = hosts.map(({ id }) =>
      ours.reduce((sum, { owner, rows = 0 }) => sum + (owner === id ? rows : 0), 0),
    );
    const before = owners;
    owners = partitions.map(({ owner }) => owner).join();
    return (
      hosts.length === 2 &&
      owners === before &&
      partitions.every(({ owner, standby }) => owner && standby?.lag === 0)
    );
  };
  await waitUntil("two hosts to share the partitions", isSettled, stableMs);
  return shares;
}
