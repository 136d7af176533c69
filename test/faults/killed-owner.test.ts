import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { withoutMessage } from "../support/nats/tcp-proxy.js";
import { singleUseValues } from "../support/samples/one-time.js";
import { realNow } from "./harness/clocks.js";
import type { Use } from "./harness/history.js";
import type { Link } from "./harness/link.js";
import { lanes } from "./harness/load.js";
import { ProcessTestbed } from "./harness/process-testbed.js";
import { settle } from "./harness/settle.js";

const useCommand = /"command":"(redeem|rotate|consume|record|poll|approve|reserve|claim|receive)"/;
/**
 * Long enough for several races to share one kill, but too short for the host to check whether its commit was stored.
 */
const gatherMs = 400;

/** Drops the acks of the commits that decide uses. NATS stores each commit, but the host does not find out. */
function withholdAcks(link: Link) {
  const awaited = new Map<string, string>();
  const withheld = new Map<string, number>();
  const removers = [
    ...link.watch((chunk) => {
      for (const message of chunk.toString().split(/^(?=H?PUB )/m)) {
        const [, partition, inbox] = message.match(/^HPUB latchlog\.log\.(\S+) (\S+) /) ?? [];
        if (inbox && useCommand.test(message))
          awaited.set(inbox, `${partition}:${message.match(/"counter":(\d+)/)[1]}`);
      }
    }),
    ...link.watch((chunk) => {
      let rest = chunk;
      for (const [inbox, commit] of awaited) {
        const without = withoutMessage(rest, `MSG ${inbox} `);
        if (without) withheld.set(commit, performance.now());
        rest = without ?? rest;
      }
      return rest;
    }, "toClient"),
  ];
  return {
    holds: (position: string) => [...withheld.keys()].some((commit) => position.endsWith(`:${commit}`)),
    isDue: () => performance.now() - Math.min(...withheld.values()) > gatherMs,
    end: () => removers.map((remove) => remove()),
  };
}

test("exactly one of 100 uses of a one-time value succeeds when the owner dies between commit and ack", {
  timeout: 300_000,
}, async () => {
  const folder = mkdtempSync(join(tmpdir(), "latchlog-faults-"));
  const testbed = new ProcessTestbed({ folder, servers: 1, hosts: 2, storeBytes: 256 * 1024 * 1024 });
  onTestFinished(async () => {
    await testbed.stop();
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  });
  await testbed.start();
  const { clients, hosts } = testbed;
  let retries = 0;

  // Repeat each race until the killed host wrote the winning commit and never received its ack.
  let left = singleUseValues;
  for (let iteration = 0; left.length > 0; iteration++) {
    expect(iteration, `no kill caught ${left.map(({ name }) => name)}`).toBeLessThan(30);
    const made = await testbed.until("the things are made", () =>
      Promise.all(left.map(({ make }) => make(clients[0].latch))),
    );
    const victim = hosts[iteration % 2];
    const acks = withholdAcks(victim.link);
    const races: Use[][] = left.map(() => []);
    const ended = Promise.all(
      made.flatMap(({ use }, at) =>
        Array.from({ length: 100 }, (_, contender) => {
          const options = { lane: lanes[(contender >> 1) % 2], timeoutMs: 1000 };
          return settle(testbed, () => use(clients[contender % 2].latch, options), races[at], realNow());
        }),
      ),
    );
    await testbed.until("an ack is withheld, or all is over", () => {
      return acks.isDue() || races.flat().every(({ code }) => code);
    });
    if (acks.isDue()) await victim.end("SIGKILL");
    acks.end();
    const wasOpen = races.map((uses) => !uses.some(({ code }) => code === "ok"));
    await Promise.all([ended, victim.serving ?? testbed.startHost(victim)]);

    left = left.filter(({ name, refusal }, at) => {
      const others = races[at].filter(({ code }) => code !== refusal);
      expect(others, name).toMatchObject([{ code: "ok" }]);
      return !(wasOpen[at] && acks.holds(others[0].position));
    });
    retries += races.flat().filter((use) => use.retries > 0).length;
  }
  expect(retries).toBeGreaterThan(0);
  expect(testbed.history.incidents).toEqual([]);
});
