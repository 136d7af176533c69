import { setTimeout as sleep } from "node:timers/promises";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { leaderInfo } from "../../../src/engine/nats/leader.js";
import { moveLeader } from "../../support/nats/split-cluster.js";
import { nextVersion } from "../workloads/versions.js";
import { withCallerClock, withMachineClockAhead } from "./clocks.js";
import { withFullStore } from "./full-store.js";
import type { HostProcess } from "./host-process.js";
import { type Load, lanes } from "./load.js";
import type { ProcessTestbed } from "./process-testbed.js";
import { reshardBehindFullQueue } from "./reshard.js";
import type { SeededRandom } from "./seeded-random.js";

export interface FaultContext {
  readonly testbed: ProcessTestbed;
  readonly load: Load;
  readonly random: SeededRandom;
  /** The faults that are being injected together. */
  readonly batch: readonly string[];
  /** A partition under load, its log stream, and its epoch and owner before these faults began. */
  readonly target: { partition: string; epoch: number; stream: string; host: HostProcess };
}

export interface Fault {
  /** Two faults may be injected together only if they affect different components. */
  readonly affects: readonly ("host" | "nats" | "caller")[];
  /** The fault's relative frequency in a long run. Slow faults have a low weight. */
  readonly weight: number;
  /** The numbers of NATS servers that the fault supports, lowest first. Default: any. */
  readonly servers?: readonly number[];
  /** Injects the fault, then removes its cause. Resolves to false if the traffic that triggers it never came. */
  inject(context: FaultContext): Promise<unknown>;
}

const dayMs = 86_400_000;
const yearMs = 365 * dayMs;
const commitPrefix = "PUB latchlog.log.";
const commitAckPrefix = '{"stream":"latchlog_log_';

function waitForTakeover({ testbed, target: { partition, epoch } }: FaultContext): Promise<unknown> {
  return testbed.until(`${partition} is taken over`, () => testbed.recorder.epochOf(partition) > epoch);
}

/** Restarts the target host: half of the time at once, and otherwise after another host has taken over. */
async function replaceHost(context: FaultContext): Promise<void> {
  if (context.random.chance(0.5)) await waitForTakeover(context);
  await context.testbed.startHost(context.target.host);
}

async function leaderOf({ testbed, target }: FaultContext, other?: NatsNode): Promise<NatsNode> {
  return testbed.until(`${target.stream} has a leader`, async () => {
    const { cluster } = await testbed.js.info(target.stream);
    return testbed.nodes.find((node) => node.name === cluster?.leader && node !== other);
  });
}

function restart({ testbed }: FaultContext, nodes: readonly NatsNode[]): Promise<unknown> {
  return Promise.all(
    nodes.map((node) => testbed.until("NATS has started", () => node.restart().then(() => true))),
  );
}

function waitForUnavailable({ testbed, load, batch }: FaultContext): Promise<unknown> {
  // A paused owner cannot reply, and stays paused until NATS recovers enough for a takeover. So accept a timeout too.
  const mayBeSilent = batch.includes("pauseHost") || batch.includes("delayCommit");
  return Promise.all(
    lanes.map((lane) =>
      testbed.until(`a ${lane} call gives unavailable`, async () => {
        const call = await load.call(testbed.clients[0], nextVersion("a", lane), { singleAttempt: true });
        return call.unknown === "unavailable" || (mayBeSilent && call.unknown === "timeout");
      }),
    ),
  );
}

async function withoutQuorum(
  context: FaultContext,
  nodes: NatsNode[],
  during: () => Promise<unknown>,
): Promise<void> {
  await Promise.all(nodes.map((node) => node.kill()));
  const from = performance.now();
  await during();
  context.testbed.history.outages.push({ from, to: performance.now() });
  await restart(context, nodes);
}

export const faults = {
  killHost: {
    affects: ["host"],
    weight: 8,
    async inject(context) {
      await context.target.host.end("SIGKILL");
      await replaceHost(context);
    },
  },

  killHostBeforeAck: {
    affects: ["host"],
    weight: 5,
    async inject(context) {
      const { host } = context.target;
      const kill = () => void host.end("SIGKILL") ?? "cut";
      if (!(await host.link.at("toClient", commitAckPrefix, kill))) return false;
      await host.end("SIGKILL");
      return replaceHost(context);
    },
  },

  terminateHost: {
    affects: ["host"],
    weight: 8,
    async inject({ testbed, target: { host } }) {
      const [code] = await testbed.until(`${host.name} has stopped`, async () => [await host.end("SIGTERM")]);
      if (code !== 0) testbed.abort("crash", `${host.name} ended with ${code} on SIGTERM`);
      await testbed.startHost(host);
    },
  },

  pauseHost: {
    affects: ["host"],
    weight: 8,
    async inject(context) {
      context.target.host.signal("SIGSTOP");
      await waitForTakeover(context);
      // Let the new owner write some commits that the paused host does not know about.
      await sleep(context.random.below(400));
      context.target.host.signal("SIGCONT");
    },
  },

  /** The network holds a commit back until its writer has been replaced, and then delivers it. */
  delayCommit: {
    affects: ["host"],
    weight: 6,
    async inject(context) {
      const { host, partition } = context.target;
      if (!(await host.link.at("toServer", `${commitPrefix}${partition} `, host.link.blackhole)))
        return false;
      await waitForTakeover(context);
      return host.link.heal();
    },
  },

  cutHost: { affects: ["host"], weight: 8, inject: async ({ target }) => target.host.link.cut() },

  cutBeforeCommit: {
    affects: ["host"],
    weight: 6,
    inject: ({ target }) => target.host.link.at("toServer", commitPrefix, () => "cut"),
  },

  cutBeforeAck: {
    affects: ["host"],
    weight: 10,
    inject: ({ target }) => target.host.link.at("toClient", commitAckPrefix, () => "cut"),
  },

  clockAheadAtStart: {
    affects: ["host"],
    weight: 2,
    async inject({ testbed, target: { host } }) {
      await host.end("SIGKILL");
      await testbed.until(`${host.name} refuses to start`, async () => {
        const lastLine = await host.start(yearMs);
        if (lastLine === undefined)
          testbed.abort("clock", `${host.name} started with its clock a year ahead`);
        return lastLine?.startsWith("fatal clock_skew");
      });
      await testbed.startHost(host);
    },
  },

  clockAheadWhileOwning: {
    affects: ["host"],
    weight: 5,
    async inject(context) {
      context.target.host.setClock(yearMs);
      await waitForTakeover(context);
      context.target.host.setClock(0);
    },
  },

  machineClockAhead: {
    affects: ["host", "nats", "caller"],
    weight: 1,
    inject: ({ testbed }) => withMachineClockAhead(testbed),
  },

  /** The plain NATS client cannot reconnect after its clock is set back, so this fault excludes NATS faults. */
  stepCallersClock: {
    affects: ["caller", "nats"],
    weight: 5,
    inject: ({ random }) =>
      withCallerClock(random.pick([-2, 2]) * dayMs, () => sleep(500 + random.below(1000))),
  },

  reshardBehindFullQueue: { affects: ["host", "nats"], weight: 3, inject: reshardBehindFullQueue },

  cutBeforeReply: {
    affects: ["caller"],
    weight: 10,
    inject: ({ testbed, random }) =>
      random.pick(testbed.callerLinks).at("toClient", '"ok":true', () => "cut"),
  },

  cutBeforeQueueAck: {
    affects: ["caller"],
    weight: 8,
    inject: ({ testbed, random }) =>
      random.pick(testbed.callerLinks).at("toClient", '{"stream":"latchlog_', () => "cut"),
  },

  /** Messages sent during the isolation arrive late or are lost. A follower's lease may run out. */
  isolateCaller: {
    affects: ["caller"],
    weight: 6,
    async inject({ testbed, random }) {
      const link = random.pick(testbed.callerLinks);
      link.blackhole();
      await sleep(500 + random.below(1500));
      if (random.chance(0.5)) link.cut();
      link.heal();
    },
  },

  killOnlyServer: {
    affects: ["nats"],
    weight: 8,
    servers: [1],
    inject: (context) =>
      withoutQuorum(context, context.testbed.nodes, () => sleep(context.random.below(800))),
  },

  killLeader: {
    affects: ["nats"],
    weight: 3,
    servers: [3, 5],
    async inject(context) {
      const leader = await leaderOf(context);
      await leader.kill();
      if (context.random.chance(0.5)) await leaderOf(context, leader);
      await restart(context, [leader]);
    },
  },

  /** The leader resumes without knowing that it was replaced, and may answer reads with stale data. */
  pauseLeader: {
    affects: ["nats"],
    weight: 1,
    servers: [3, 5],
    async inject(context) {
      const leader = await leaderOf(context);
      leader.pause();
      await leaderOf(context, leader);
      leader.resume();
    },
  },

  /** The leader of the API keys' log loses its replicas, and still answers the clients that are connected to it. */
  splitLeader: {
    affects: ["nats", "caller"],
    weight: 5,
    servers: [5],
    async inject({ testbed, random }) {
      const { js, nodes, history, clients } = testbed;
      const [stream, leases] = ["latchlog_log_1_access_enam", js.names.lease().stream];
      const members = async (name: string): Promise<NatsNode[]> => {
        const { leader, replicas } = (await leaderInfo(js, name)).cluster;
        return [leader, ...replicas.map(({ name }) => name)].map((each) =>
          nodes.find(({ name }) => name === each),
        );
      };
      const [deposed, ...replicas] = await testbed.until(`${stream} has a leader`, () => members(stream));
      // If possible, move the lease stream's leader to a server that the deposed leader can still reach.
      const holders = await testbed.until(`${leases} has a leader`, () => members(leases));
      const reachableNode = holders.find((node) => node !== deposed && !replicas.includes(node));
      if (reachableNode)
        await testbed.until(`${leases} is led by ${reachableNode.name}`, () =>
          moveLeader(js, leases, reachableNode),
        );
      const unpin = clients[1].link.pinTo(nodes.indexOf(deposed));
      const heal = testbed.splitCluster.split(deposed, replicas, { silently: random.chance(0.5) });
      const checked = history.afterEverywhere.length;
      const healAt = performance.now() + 18_000;
      await testbed.until(
        "keys have been revoked everywhere, or the old leader is about to step down",
        () => history.afterEverywhere.length > checked + 20 || performance.now() > healAt,
      );
      heal();
      unpin();
    },
  },

  killAnyServer: {
    affects: ["nats"],
    weight: 2,
    servers: [3, 5],
    async inject(context) {
      const node = context.random.pick(context.testbed.nodes);
      await node.kill();
      await restart(context, [node]);
    },
  },

  loseQuorum: {
    affects: ["nats"],
    weight: 1,
    servers: [3, 5],
    inject: (context) =>
      withoutQuorum(context, context.random.shuffled(context.testbed.nodes).slice(1), () =>
        waitForUnavailable(context),
      ),
  },

  killEverything: {
    affects: ["nats", "host"],
    weight: 2,
    async inject(context) {
      const { hosts, nodes } = context.testbed;
      const killed = Promise.all(hosts.map((host) => host.end("SIGKILL")));
      await withoutQuorum(context, nodes, () => killed);
      await Promise.all(hosts.map((host) => context.testbed.startHost(host)));
    },
  },

  fillStore: {
    affects: ["nats"],
    weight: 2,
    inject: (context) => withFullStore(context.testbed, () => waitForUnavailable(context)),
  },
} satisfies Record<string, Fault>;

export type FaultName = keyof typeof faults;
