import { once } from "node:events";
import { createServer } from "node:net";
import { join } from "node:path";
import { hasCode } from "../model/errors.js";
import { loopback } from "./config.js";
import type { NatsOptions } from "./nats.js";
import { NatsNode } from "./node.js";

const clusterSize = 3;
const maxAttempts = 3;

export interface ClusterOptions {
  /** Gets a folder for each node. */
  readonly folder: string;
  /** The settings of the node with this index. */
  readonly node?: (index: number) => Omit<NatsOptions, "folder" | "name" | "cluster">;
}

/**
 * Starts three nats-servers on loopback, named n1 to n3, as one cluster. It resolves when all accept
 * connections; JetStream answers once they have elected a leader. If one fails, none is left running.
 */
export async function startCluster(options: ClusterOptions): Promise<NatsNode[]> {
  // Each node must be told the others' route ports beforehand, so one can be taken in between.
  for (let attempt = 1; ; attempt++) {
    try {
      return await startNodes(options, await freePorts(clusterSize));
    } catch (error) {
      if (attempt === maxAttempts || !hasCode(error, "port_taken")) throw error;
    }
  }
}

async function startNodes({ folder, node }: ClusterOptions, peerPorts: number[]): Promise<NatsNode[]> {
  const outcomes = await Promise.allSettled(
    peerPorts.map(async (port, index) => {
      const name = `n${index + 1}`;
      const cluster = { name: "latchlog", port, peerPorts };
      return NatsNode.start({ ...node?.(index), folder: join(folder, name), name, cluster });
    }),
  );
  const nodes = outcomes.flatMap((outcome) => (outcome.status === "fulfilled" ? outcome.value : []));
  const failure = outcomes.find((outcome) => outcome.status === "rejected");
  if (!failure) return nodes;
  await Promise.all(nodes.map((started) => started.kill()));
  throw failure.reason;
}

async function freePorts(count: number): Promise<number[]> {
  const listeners = Array.from({ length: count }, () => createServer().listen(0, loopback));
  await Promise.all(listeners.map((listener) => once(listener, "listening")));
  const addresses = listeners.map((listener) => listener.address());
  await Promise.all(listeners.map((listener) => once(listener.close(), "close")));
  return addresses.flatMap((address) => (typeof address === "object" && address ? address.port : []));
}
