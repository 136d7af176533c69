import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { hasCode } from "../../src/engine/base/errors.js";
import { retry } from "../../src/engine/base/retry.js";
import { systemRuntime } from "../../src/engine/base/system-runtime.js";
import { loopback } from "../../src/tools/embedded/config.js";
import type { NatsOptions } from "../../src/tools/embedded/nats.js";
import { type NatsServer, type ProcessOptions, spawnNats } from "../../src/tools/embedded/server-process.js";
import { NatsNode } from "./nats-node.js";

const clusterSize = 3;
/** The next attempt uses other ports, so it need not wait. */
const portRetryPolicy = { firstMs: 0, maxMs: 0, maxAttempts: 3 };

export interface ClusterOptions {
  /** The parent of the nodes' folders. */
  readonly folder: string;
  /** The settings of the node with this index. */
  readonly node?: (index: number) => Omit<NatsOptions, "folder" | "name" | "cluster">;
}

/**
 * Starts three nats-servers on loopback, named n1 to n3, as one cluster. It resolves when all accept
 * connections; JetStream answers once they have elected a leader. If one fails, none is left running.
 */
export async function startCluster({ folder, node }: ClusterOptions): Promise<NatsNode[]> {
  return startThree((index, port, peerPorts) => {
    const name = `n${index + 1}`;
    const cluster = { name: "latchlog", port, peerPorts };
    return NatsNode.start({ ...node?.(index), folder: join(folder, name), name, cluster });
  });
}

export interface SecuredOptions extends ProcessOptions {
  /** `cluster.conf` or `cluster-tls.conf` of `infra/nats`, or a copy. */
  readonly config: string;
  readonly folder: string;
  /** The passwords that the configuration names, and its certificates. */
  readonly variables: Readonly<Record<string, string>>;
}

/** Starts a three-node cluster from a configuration in `infra`, as an operator would. */
export function startSecuredCluster(options: SecuredOptions): Promise<NatsServer[]> {
  const { config, folder, variables } = options;
  return startThree((index, routePort, peerPorts) => {
    const name = `n${index + 1}`;
    const settings = {
      ...variables,
      NATS_NAME: name,
      NATS_TAG: "region:enam",
      NATS_STORE_DIR: join(folder, name),
      NATS_LISTEN: `${loopback}:-1`,
      NATS_ROUTE_LISTEN: `${loopback}:${routePort}`,
      NATS_ROUTES: peerPorts.map(
        (port) => `nats://route:${variables.NATS_ROUTE_PASSWORD}@${loopback}:${port}`,
      ),
    };
    // The server parses each variable as configuration.
    const env = Object.fromEntries(
      Object.entries(settings).map(([key, value]) => [key, JSON.stringify(value)]),
    );
    return spawnNats(["--config", config], { ...options, env });
  });
}

type Start<Node> = (index: number, routePort: number, peerPorts: number[]) => Promise<Node>;

async function startThree<Node extends Pick<NatsServer, "stop">>(start: Start<Node>): Promise<Node[]> {
  // The route ports must be chosen before the nodes start, so another process may take one first.
  return retry(systemRuntime, portRetryPolicy, async () => startNodes(start, await freePorts(clusterSize)), {
    shouldRetry: (error) => hasCode(error, "port_taken"),
  });
}

async function startNodes<Node extends Pick<NatsServer, "stop">>(
  start: Start<Node>,
  peerPorts: number[],
): Promise<Node[]> {
  const outcomes = await Promise.allSettled(
    peerPorts.map(async (port, index) => start(index, port, peerPorts)),
  );
  const nodes = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? outcome.value : []));
  const failure = outcomes.find((outcome) => outcome.status === "rejected");
  if (!failure) return nodes;
  await Promise.all(nodes.map((started) => started.stop()));
  throw failure.reason;
}

async function freePorts(count: number): Promise<number[]> {
  const listeners = Array.from({ length: count }, () => createServer().listen(0, loopback));
  await Promise.all(listeners.map((listener) => once(listener, "listening")));
  const addresses = listeners.map((listener) => listener.address());
  await Promise.all(listeners.map((listener) => once(listener.close(), "close")));
  return addresses.flatMap((address) => (typeof address === "object" && address ? address.port : []));
}
