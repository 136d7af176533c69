// Faults of hosts and clients, and of their machines.

import type { SimulatedHost } from "../harness/simulated-host.js";
import type { Node } from "../harness/simulated-testbed.js";
import { matches } from "../model/subjects.js";
import type { Fault, FaultContext } from "./fault.js";

const maxHosts = 4;
const yearMs = 365 * 86_400_000;

/** A host that has a process, even if that process is still starting. */
function pickHost({ testbed, random }: FaultContext): SimulatedHost | undefined {
  return random.pick(testbed.hosts.filter(({ node, isStopping }) => node && !isStopping));
}

function pickNode({ testbed, random }: FaultContext, kind: "host" | "client"): Node | undefined {
  const isHost = (node: Node) => testbed.hosts.some((host) => host.node === node);
  return random.pick(
    [...testbed.nodes].filter((node) => !node.process.isPaused && isHost(node) === (kind === "host")),
  );
}

async function killAndRestart({ random, begin, lasts }: FaultContext, host: SimulatedHost): Promise<void> {
  begin(host.name);
  host.kill(random.pick([0, 0, 10_000]));
  await lasts(100, 8000);
  await host.start();
}

/** Resolves to the next host that writes to a subject of this kind, and its stream. It waits a few seconds at most. */
async function nextWrite({ testbed, lasts }: FaultContext, kind: string) {
  const { network, hosts, jetstream } = testbed;
  let observe: (packet, sender: string) => void;
  const seen = new Promise((resolve) => {
    observe = ({ subject }, sender) => {
      const host = hosts.find(({ name }) => name === sender);
      if (!host || !subject.startsWith(`latchlog.${kind}.`)) return;
      const streams = [...jetstream.streams.values()];
      resolve({
        host,
        stream: streams.find(({ config }) => config.subjects.some((each) => matches(each, subject))),
      });
    };
  });
  network.observers.add(observe);
  return Promise.race([seen, lasts(2000, 3000)]).finally(() => network.observers.delete(observe));
}

const pause = (kind: "host" | "client", suspend: boolean): Fault => ({
  async inject(context) {
    const node = pickNode(context, kind);
    if (!node) return;
    context.begin(node.process.name);
    await node.process.pause(context.random.between(100, 20_000), { suspend });
  },
});

const stepClock = (kind: "host" | "client"): Fault => ({
  async inject(context) {
    const { random, begin, lasts } = context;
    const node = pickNode(context, kind);
    if (!node) return;
    const stepMs = Math.round(random.pick([1, -1]) * random.between(300, random.pick([10_000, yearMs])));
    begin(`${node.process.name} by ${stepMs} ms`);
    node.process.wallAheadMs += stepMs;
    await lasts(100, 25_000);
    node.process.wallAheadMs -= stepMs;
  },
});

export const processFaults: Record<string, Fault> = {
  killHost: {
    async inject(context) {
      const host = pickHost(context);
      if (host) await killAndRestart(context, host);
    },
  },

  /** The host dies just as one of its writes reaches NATS, so it never learns the result. */
  killHostDuringWrite: {
    async inject(context) {
      const { testbed, random, lasts } = context;
      const kind = random.pick(["log", "log", "fence", "cmd", "snap", "base"]);
      let restarted: Promise<void> | undefined;
      const observe = ({ subject }, sender: string) => {
        const host = testbed.hosts.find(
          ({ name, node, isStopping }) => name === sender && node && !isStopping,
        );
        if (host && subject.startsWith(`latchlog.${kind}.`)) restarted ??= killAndRestart(context, host);
      };
      testbed.network.observers.add(observe);
      await lasts(2000, 3000);
      testbed.network.observers.delete(observe);
      await restarted;
    },
  },

  /** A stream fills up just as a host writes to it. The host dies while it is still retrying that write. */
  killBlockedHost: {
    async inject(context) {
      const { testbed, random, lasts } = context;
      const write = await nextWrite(context, random.pick(["cmd", "cmd", "log", "snap"]));
      if (!write || write.stream.isFull) return;
      const { host, stream } = write;
      stream.isFull = true;
      await lasts(500, 8000);
      const isRunning = testbed.hosts.includes(host) && host.node && !host.isStopping;
      const restarted = isRunning && killAndRestart(context, host);
      await lasts(100, 3000);
      stream.isFull = false;
      await restarted;
    },
  },

  stopHost: {
    async inject(context) {
      const host = pickHost(context);
      if (!host?.running) return;
      context.begin(host.name);
      await host.stop();
      await context.lasts(100, 5000);
      await host.start();
    },
  },

  /** A further host joins, and later leaves again. */
  joinHost: {
    async inject({ testbed, begin, lasts }) {
      if (testbed.hosts.length >= maxHosts) return;
      const host = testbed.addHost();
      begin(host.name);
      await host.start();
      await lasts(500, 20_000);
      if (!host.running || host.isStopping) return;
      await host.stop();
      testbed.hosts.splice(testbed.hosts.indexOf(host), 1);
    },
  },

  pauseHost: pause("host", false),
  suspendHost: pause("host", true),
  pauseClient: pause("client", false),
  suspendClient: pause("client", true),
  stepHostClock: stepClock("host"),
  stepClientClock: stepClock("client"),
};
