// Faults of the NATS servers and their streams.
import type { Stream } from "../model/stream.js";
import type { Fault, FaultContext } from "./fault.js";

/** NATS takes between 4 and 9 s to elect a leader. */
const electionMs = ({ random }: FaultContext) => 4000 + random.below(5000);

/** Picks a kind of stream, and then one of that kind. It prefers streams that have been written to often. */
function pickStream({ testbed, random }: FaultContext, kinds: string[]): Stream | undefined {
  const prefix = `latchlog_${random.pick(kinds)}`;
  const streams = [...testbed.jetstream.streams.values()].filter(({ config }) =>
    config.name.startsWith(prefix),
  );
  const busy = streams.filter(({ store }) => store.lastSeq > 20);
  return random.pick(busy.length > 0 && random.chance(0.9) ? busy : streams);
}

const allKinds = ["log", "log", "log_1_access", "queue", "fence", "lease", "intake", "meta", "snap"];

/** Stops servers. Their consumers are lost, their clients reconnect, and their streams need new leaders. */
async function withServersDown(context: FaultContext, servers: number[]): Promise<void> {
  const { testbed, random, lasts } = context;
  const { network, jetstream, scheduler } = testbed;
  const electAll = () => {
    for (const stream of jetstream.streams.values()) stream.elect();
  };
  for (const server of servers) network.downServers.add(server);
  for (const stream of jetstream.streams.values()) {
    const hasQuorum =
      stream.members.filter((server) => !network.downServers.has(server)).length > stream.members.length / 2;
    if (servers.includes(stream.leader) || !hasQuorum) stream.leader = undefined;
    for (const consumer of stream.consumers.values())
      if (servers.includes(consumer.server)) consumer.remove({ silently: true });
  }
  const reconnects = Array.from(testbed.nodes, ({ connection }) =>
    servers.includes(connection.server) ? connection.disconnect(random.between(10, 500)) : undefined,
  );
  const election = network.servers > 1 && scheduler.sleep(electionMs(context)).then(electAll);
  await lasts(300, 12_000);
  for (const server of servers) network.downServers.delete(server);
  await election;
  electAll();
  await Promise.all(reconnects);
}

/** Whether every stream has its leader and all its replicas. */
function isClusterWhole({ testbed }: FaultContext): boolean {
  const streams = [...testbed.jetstream.streams.values()];
  return (
    testbed.network.downServers.size === 0 &&
    streams.every(({ leader, deposed }) => leader !== undefined && !deposed)
  );
}

export const natsFaults: Record<string, Fault> = {
  /** One stream's leader loses its replicas. It goes on answering reads, and some clients can reach no other server. */
  splitLeader: {
    needsCluster: true,
    async inject(context) {
      const { testbed, random, begin, lasts } = context;
      const stream = pickStream(context, allKinds);
      if (stream.deposed || stream.leader === undefined || testbed.network.downServers.size > 0) return;
      begin(`${stream.config.name} on n${stream.leader}`);
      for (const { connection } of testbed.nodes)
        if (random.chance(0.2)) void connection.disconnect(1, stream.leader);
      stream.depose();
      const election = testbed.scheduler.after(electionMs(context), () => stream.elect());
      await lasts(2000, 35_000);
      election.cancel();
      stream.rejoin();
    },
  },

  crashServer: {
    needsCluster: true,
    async inject(context) {
      if (!isClusterWhole(context)) return;
      const server = Math.floor(context.random.below(context.testbed.network.servers));
      context.begin(`n${server}`);
      await withServersDown(context, [server]);
    },
  },

  crashAllServers: {
    async inject(context) {
      if (!isClusterWhole(context) || context.random.chance(0.5)) return;
      context.begin("NATS");
      await withServersDown(context, [...Array(context.testbed.network.servers).keys()]);
    },
  },

  fullStream: {
    async inject(context) {
      const stream = pickStream(context, ["queue", "queue", "queue", "intake", "log", "lease", "snap"]);
      if (stream.isFull) return;
      context.begin(stream.config.name);
      stream.isFull = true;
      await context.lasts(1000, 20_000);
      stream.isFull = false;
    },
  },

  slowDisk: {
    async inject(context) {
      const [stream, ms] = [pickStream(context, allKinds), Math.round(context.random.between(20, 4000))];
      context.begin(stream.config.name);
      stream.diskDelayMs += ms;
      await context.lasts(200, 8000);
      stream.diskDelayMs -= ms;
    },
  },

  deleteConsumers: {
    async inject(context) {
      const { consumers, config } = pickStream(context, allKinds);
      if (consumers.size === 0) return;
      context.begin(config.name);
      for (const consumer of consumers.values()) consumer.remove({ silently: context.random.chance(0.5) });
    },
  },
};
