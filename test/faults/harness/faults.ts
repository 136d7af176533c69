import { setTimeout as sleep } from "node:timers/promises";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { leaderInfo } from "../../../src/engine/nats/leader.js";
import { moveLeader } from "../../support/nats/split-cluster.js";
import { nextVersion } from "../workloads/versions.js";
import { withFullStore } from "./ballast.js";
import { withCallersClock, withMachineClockAhead } from "./clocks.js";
import type { Dice } from "./dice.js";
import type { HostProcess } from "./host-process.js";
import { type Load, lanes } from "./load.js";
import { reshardBehindFullQueue } from "./reshard.js";
import type { World } from "./world.js";

export interface Scene {
  readonly world: World;
  readonly load: Load;
  readonly dice: Dice;
  /** The faults that are being injected together. */
  readonly round: readonly string[];
  /** A partition under load, its log's stream, and the host that owned it when all was last well. */
  readonly target: { partition: string; epoch: number; stream: string; host: HostProcess };
}

export interface Fault {
  /** Faults overlap only if they strike different parts. */
  readonly strikes: readonly ("host" | "nats" | "caller")[];
  /** How often it comes up in a long run. The slow ones come up less. */
  readonly weight: number;
  /** The numbers of NATS servers with which it can happen, lowest first. Default: any. */
  readonly servers?: readonly number[];
  /** Does the harm and takes its cause away. False means that its moment never came. */
  inject(scene: Scene): Promise<unknown>;
}

const dayMs = 86_400_000;
const yearMs = 365 * dayMs;
const aCommit = "PUB latchlog.log.";
const aCommitsAck = '{"stream":"latchlog_log_';

function takenOver({ world, target: { partition, epoch } }: Scene): Promise<unknown> {
  return world.until(`${partition} is taken over`, () => world.witness.epochOf(partition) > epoch);
}

/** Half the time a new host comes at once, and half the time only after the others have stepped in. */
async function replaceHost(scene: Scene): Promise<void> {
  if (scene.dice.chance(0.5)) await takenOver(scene);
  await scene.world.revive(scene.target.host);
}

async function leaderOf({ world, target }: Scene, other?: NatsNode): Promise<NatsNode> {
  return world.until(`${target.stream} has a leader`, async () => {
    const { cluster } = await world.js.info(target.stream);
    return world.nodes.find((node) => node.name === cluster?.leader && node !== other);
  });
}

function restart({ world }: Scene, nodes: readonly NatsNode[]): Promise<unknown> {
  return Promise.all(
    nodes.map((node) => world.until("NATS has started", () => node.restart().then(() => true))),
  );
}

function callersHearUnavailable({ world, load, round }: Scene): Promise<unknown> {
  // A frozen owner can say nothing, and stays frozen until NATS is well enough for it to be replaced.
  const mayBeSilent = round.includes("pauseHost") || round.includes("delayCommit");
  return Promise.all(
    lanes.map((lane) =>
      world.until(`a ${lane} call gives unavailable`, async () => {
        const call = await load.call(world.clients[0], nextVersion("a", lane), { patient: true });
        return call.unknown === "unavailable" || (mayBeSilent && call.unknown === "timeout");
      }),
    ),
  );
}

async function withoutQuorum(scene: Scene, nodes: NatsNode[], during: () => Promise<unknown>): Promise<void> {
  await Promise.all(nodes.map((node) => node.kill()));
  const from = performance.now();
  await during();
  scene.world.history.outages.push({ from, to: performance.now() });
  await restart(scene, nodes);
}

export const faults = {
  killHost: {
    strikes: ["host"],
    weight: 8,
    async inject(scene) {
      await scene.target.host.end("SIGKILL");
      await replaceHost(scene);
    },
  },

  killHostBeforeAck: {
    strikes: ["host"],
    weight: 5,
    async inject(scene) {
      const { host } = scene.target;
      const kill = () => void host.end("SIGKILL") ?? "cut";
      if (!(await host.link.at("toClient", aCommitsAck, kill))) return false;
      await host.end("SIGKILL");
      return replaceHost(scene);
    },
  },

  terminateHost: {
    strikes: ["host"],
    weight: 8,
    async inject({ world, target: { host } }) {
      const [code] = await world.until(`${host.name} has stopped`, async () => [await host.end("SIGTERM")]);
      if (code !== 0) world.abandon("crash", `${host.name} ended with ${code} on SIGTERM`);
      await world.revive(host);
    },
  },

  pauseHost: {
    strikes: ["host"],
    weight: 8,
    async inject(scene) {
      scene.target.host.signal("SIGSTOP");
      await takenOver(scene);
      // The new owner gets some commits in, which the sleeper knows nothing of.
      await sleep(scene.dice.below(400));
      scene.target.host.signal("SIGCONT");
    },
  },

  /** The network holds a commit back until its writer has been replaced, and then delivers it. */
  delayCommit: {
    strikes: ["host"],
    weight: 6,
    async inject(scene) {
      const { host, partition } = scene.target;
      if (!(await host.link.at("toServer", `${aCommit}${partition} `, host.link.blackhole))) return false;
      await takenOver(scene);
      return host.link.heal();
    },
  },

  cutHost: { strikes: ["host"], weight: 8, inject: async ({ target }) => target.host.link.cut() },

  cutBeforeCommit: {
    strikes: ["host"],
    weight: 6,
    inject: ({ target }) => target.host.link.at("toServer", aCommit, () => "cut"),
  },

  cutBeforeAck: {
    strikes: ["host"],
    weight: 10,
    inject: ({ target }) => target.host.link.at("toClient", aCommitsAck, () => "cut"),
  },

  clockAheadAtStart: {
    strikes: ["host"],
    weight: 2,
    async inject({ world, target: { host } }) {
      await host.end("SIGKILL");
      await world.until(`${host.name} refuses to start`, async () => {
        const lastWords = await host.start(yearMs);
        if (lastWords === undefined)
          world.abandon("clock", `${host.name} started with its clock a year ahead`);
        return lastWords?.startsWith("fatal clock_skew");
      });
      await world.revive(host);
    },
  },

  clockAheadWhileOwning: {
    strikes: ["host"],
    weight: 5,
    async inject(scene) {
      scene.target.host.setClock(yearMs);
      await takenOver(scene);
      scene.target.host.setClock(0);
    },
  },

  machineClockAhead: {
    strikes: ["host", "nats", "caller"],
    weight: 1,
    inject: ({ world }) => withMachineClockAhead(world),
  },

  /** The plain client's library cannot reconnect after its clock was set back, so NATS is left alone. */
  stepCallersClock: {
    strikes: ["caller", "nats"],
    weight: 5,
    inject: ({ dice }) => withCallersClock(dice.pick([-2, 2]) * dayMs, () => sleep(500 + dice.below(1000))),
  },

  reshardBehindFullQueue: { strikes: ["host", "nats"], weight: 3, inject: reshardBehindFullQueue },

  cutBeforeReply: {
    strikes: ["caller"],
    weight: 10,
    inject: ({ world, dice }) => dice.pick(world.callerLinks).at("toClient", '"ok":true', () => "cut"),
  },

  cutBeforeQueueAck: {
    strikes: ["caller"],
    weight: 8,
    inject: ({ world, dice }) =>
      dice.pick(world.callerLinks).at("toClient", '{"stream":"latchlog_', () => "cut"),
  },

  /** What was sent meanwhile arrives late, or never. A follower's lease may run out. */
  isolateCaller: {
    strikes: ["caller"],
    weight: 6,
    async inject({ world, dice }) {
      const link = dice.pick(world.callerLinks);
      link.blackhole();
      await sleep(500 + dice.below(1500));
      if (dice.chance(0.5)) link.cut();
      link.heal();
    },
  },

  killOnlyServer: {
    strikes: ["nats"],
    weight: 8,
    servers: [1],
    inject: (scene) => withoutQuorum(scene, scene.world.nodes, () => sleep(scene.dice.below(800))),
  },

  killLeader: {
    strikes: ["nats"],
    weight: 3,
    servers: [3, 5],
    async inject(scene) {
      const leader = await leaderOf(scene);
      await leader.kill();
      if (scene.dice.chance(0.5)) await leaderOf(scene, leader);
      await restart(scene, [leader]);
    },
  },

  /** It wakes believing that it still leads, and may answer reads from what it had. */
  pauseLeader: {
    strikes: ["nats"],
    weight: 1,
    servers: [3, 5],
    async inject(scene) {
      const leader = await leaderOf(scene);
      leader.pause();
      await leaderOf(scene, leader);
      leader.resume();
    },
  },

  /** The leader of the API keys' log loses its replicas, and still answers the clients that are connected to it. */
  splitLeader: {
    strikes: ["nats", "caller"],
    weight: 5,
    servers: [5],
    async inject({ world, dice }) {
      const { js, nodes, history, clients } = world;
      const [stream, leases] = ["latchlog_log_1_access_enam", js.names.lease().stream];
      const members = async (name: string): Promise<NatsNode[]> => {
        const { leader, replicas } = (await leaderInfo(js, name)).cluster;
        return [leader, ...replicas.map(({ name }) => name)].map((each) =>
          nodes.find(({ name }) => name === each),
        );
      };
      const [deposed, ...replicas] = await world.until(`${stream} has a leader`, () => members(stream));
      // Where it can, the lease stream is led from a server that the deposed leader still reaches.
      const holders = await world.until(`${leases} has a leader`, () => members(leases));
      const bystander = holders.find((node) => node !== deposed && !replicas.includes(node));
      if (bystander)
        await world.until(`${leases} is led by ${bystander.name}`, () => moveLeader(js, leases, bystander));
      const unpin = clients[1].link.pinTo(nodes.indexOf(deposed));
      const heal = world.splitCluster.split(deposed, replicas, { silently: dice.chance(0.5) });
      const checked = history.afterEverywhere.length;
      const healAt = performance.now() + 18_000;
      await world.until(
        "keys have been revoked everywhere, or the old leader is about to step down",
        () => history.afterEverywhere.length > checked + 20 || performance.now() > healAt,
      );
      heal();
      unpin();
    },
  },

  killAnyServer: {
    strikes: ["nats"],
    weight: 2,
    servers: [3, 5],
    async inject(scene) {
      const node = scene.dice.pick(scene.world.nodes);
      await node.kill();
      await restart(scene, [node]);
    },
  },

  loseQuorum: {
    strikes: ["nats"],
    weight: 1,
    servers: [3, 5],
    inject: (scene) =>
      withoutQuorum(scene, scene.dice.shuffled(scene.world.nodes).slice(1), () =>
        callersHearUnavailable(scene),
      ),
  },

  killEverything: {
    strikes: ["nats", "host"],
    weight: 2,
    async inject(scene) {
      const { hosts, nodes } = scene.world;
      const killed = Promise.all(hosts.map((host) => host.end("SIGKILL")));
      await withoutQuorum(scene, nodes, () => killed);
      await Promise.all(hosts.map((host) => scene.world.revive(host)));
    },
  },

  fillStore: {
    strikes: ["nats"],
    weight: 2,
    inject: (scene) => withFullStore(scene.world, () => callersHearUnavailable(scene)),
  },
} satisfies Record<string, Fault>;

export type FaultName = keyof typeof faults;
