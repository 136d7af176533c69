import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { NatsNode } from "../../../scripts/nats/nats-node.js";
import type { JetStream } from "../../../src/engine/nats/jetstream.js";
import type { NatsOptions } from "../../../src/tools/embedded/index.js";
import { openProxy } from "./tcp-proxy.js";

export type SplitCluster = Awaited<ReturnType<typeof startSplitCluster>>;

/**
 * Five nats-servers, n1 to n5, whose routes all pass through proxies, so that any two can be cut off from
 * each other while the rest stay connected. It needs no test runner.
 */
export async function startSplitCluster(
  folder: string,
  settingsOf: (index: number) => Omit<NatsOptions, "folder">,
) {
  const indexes = [0, 1, 2, 3, 4];
  // Servers also dial the address that a peer advertises. This one hangs up, so that no route avoids a proxy.
  const advertised = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  await once(advertised, "listening");
  const routeListeners = indexes.map(() => ({ port: advertised.address().port }));
  const routes = await Promise.all(
    indexes.flatMap((from) =>
      indexes
        .filter((to) => to !== from)
        .map(async (to) => ({ from, to, ...(await openProxy(routeListeners[to])) })),
    ),
  );

  function start(index: number): Promise<NatsNode> {
    const [name, settings] = [`n${index + 1}`, settingsOf(index)];
    const urls = routes.filter(({ from }) => from === index).map(({ url }) => url);
    const addresses = `listen: "127.0.0.1:-1", advertise: "127.0.0.1:${advertised.address().port}"`;
    return NatsNode.start({
      sharesProcessGroup: true,
      ...settings,
      name,
      folder: join(folder, name),
      extraConfig: `cluster { name: latchlog, ${addresses}, routes: ${JSON.stringify(urls)} }`,
      onLog(line) {
        const port = /Listening for route connections on \S+:(\d+)$/.exec(line)?.[1];
        if (port) routeListeners[index].port = Number(port);
        settings.onLog?.(line);
      },
    });
  }
  const nodes = await Promise.all(indexes.map(start));

  return {
    nodes,

    /** Stops all traffic between one server and some others, and returns a function that restores it. */
    split(one: NatsNode, others: readonly NatsNode[], { silently = false } = {}): () => void {
      const between = routes.filter(({ from, to }) => {
        const ends = [nodes[from], nodes[to]];
        return ends.includes(one) && others.some((other) => ends.includes(other));
      });
      for (const route of between) route.blackhole();
      // A blackhole also delays the closing of a connection, so use `cut` to make the servers notice.
      if (!silently) for (const route of between) route.cut();
      return () => {
        for (const route of between) route.cut();
        for (const route of between) route.heal();
      };
    },

    async stop(): Promise<void> {
      await Promise.all(nodes.map((node) => node.kill()));
      await Promise.all(routes.map((route) => route.close()));
      advertised.close();
    },
  };
}

/** Asks a stream's leader to step down for `node`. Resolves to true once `node` leads and no move is under way. */
export async function moveLeader(js: JetStream, stream: string, node: NatsNode): Promise<boolean> {
  const { cluster, config } = await js.info(stream);
  if (!cluster.leader || cluster.replicas.length !== config.num_replicas - 1) return false;
  if (cluster.leader === node.name) return true;
  const request = JSON.stringify({ placement: { preferred: node.name } });
  await js.nats.request(`$JS.API.STREAM.LEADER.STEPDOWN.${stream}`, request);
  return false;
}
