import { randomUUID } from "node:crypto";
import { mkdtempSync, realpathSync } from "node:fs";
import { rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect, type NatsConnection, type NodeConnectionOptions } from "@nats-io/transport-node";
import { vi } from "vitest";
import { startCluster } from "../../../scripts/nats/cluster.js";
import { NatsNode } from "../../../scripts/nats/nats-node.js";
import type { Runtime } from "../../../src/engine/base/runtime.js";
import { connectNats } from "../../../src/engine/nats/connection/connect.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../../src/engine/nats/subject-names.js";
import type { NatsOptions } from "../../../src/tools/embedded/index.js";
import { cleanUp } from "../clean-up.js";

export { cleanUp };

type Settings = Omit<NatsOptions, "folder">;

export function tempFolder(): string {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "latchlog-test-")));
  cleanUp(() => rm(folder, { recursive: true, force: true, maxRetries: 3 }));
  return folder;
}

/** A connection that is closed with the test. */
export async function connectTo(servers: string | string[], options: NodeConnectionOptions = {}) {
  const connection = await connect({ servers, ...options });
  cleanUp(() => connection.close());
  return connection;
}

/** A throw-away server with no authentication. */
export async function startTestNats(settings: Settings = {}): Promise<NatsNode> {
  const node = await NatsNode.start({ sharesProcessGroup: true, ...settings, folder: tempFolder() });
  cleanUp(() => node.kill());
  return node;
}

/** A throw-away cluster of three, resolved once it can place a stream with three replicas. */
export async function startTestCluster(settings: Settings | ((index: number) => Settings) = {}) {
  const settingsOf = typeof settings === "function" ? settings : () => settings;
  const nodes = await startCluster({
    folder: tempFolder(),
    node: (index) => ({ sharesProcessGroup: true, ...settingsOf(index) }),
  });
  cleanUp(() => Promise.all(nodes.map((node) => node.kill())));
  const urls = nodes.map((node) => node.url);
  const login = settingsOf(0).users?.[0];

  function eventually<T>(servers: string[], ask: (connection: NatsConnection) => Promise<T>): Promise<T> {
    const attempt = async () => {
      const connection = await connect({ servers, user: login?.user, pass: login?.password, timeout: 1000 });
      return ask(connection).finally(() => connection.close());
    };
    return vi.waitFor(attempt, { timeout: 60_000, interval: 50 });
  }

  /** Waits until all three nodes serve JetStream, as after a restart. */
  async function ready(): Promise<void> {
    for (const url of urls) {
      await eventually([url], (connection) => jetstreamManager(connection, { timeout: 500 }));
    }
    const name = `probe-${randomUUID()}`;
    await eventually(urls, async (connection) => {
      const { streams } = await jetstreamManager(connection, { timeout: 2000 });
      await streams.add({ name, num_replicas: 3 });
      await streams.delete(name);
    });
  }

  /** The node that leads a stream, once one does. */
  function leaderOf(stream: string): Promise<NatsNode> {
    return eventually(urls, async (connection) => {
      const { streams } = await jetstreamManager(connection, { timeout: 1000, checkAPI: false });
      const { cluster } = await streams.info(stream);
      const leader = nodes.find((node) => node.name === cluster?.leader);
      if (!leader) throw new Error(`${stream} has no leader`);
      return leader;
    });
  }

  await ready();
  return { nodes, urls, ready, leaderOf };
}

/** A connection whose time and timers come from `runtime`. */
export async function jetStreamWith(servers: string, runtime: Runtime): Promise<JetStream> {
  const nats = await connectNats({ servers }, { name: "test" });
  cleanUp(() => nats.close());
  return new JetStream(runtime, nats, new SubjectNames(), await jetstreamManager(nats));
}
