import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect, type Latch } from "../client/latch.js";
import type { ConnectOptions } from "../engine/client/options.js";
import type { HostSettings } from "../server/host.js";
import { serve } from "../server/serve.js";

export interface TestServer {
  /** The data folder. Its `env` file tells a child process or another NATS client how to connect. */
  readonly dataDir: string;
  readonly httpUrl: string;
  /** Connects a client that knows the server's actors. `stop` closes it. */
  connect(options?: ConnectOptions): Promise<Latch>;
  /** Closes the clients, stops the server and deletes its data. */
  stop(): Promise<void>;
}

/** Starts a real nats-server and host, on free loopback ports and in a temporary folder. */
export async function startTestServer(settings: HostSettings = {}): Promise<TestServer> {
  const dataDir = await mkdtemp(join(tmpdir(), "latchlog-"));
  const remove = (): Promise<void> => rm(dataDir, { recursive: true, force: true });
  const server = await serve({ ...settings, dataDir }).catch(async (error: unknown) => {
    await remove();
    throw error;
  });
  const clients: Latch[] = [];
  return {
    dataDir,
    httpUrl: server.httpUrl,
    async connect(options) {
      const latch = await connect({
        dataDir,
        actors: settings.actors,
        namespace: settings.namespace,
        ...options,
      });
      clients.push(latch);
      return latch;
    },
    async stop() {
      await Promise.all(clients.map((latch) => latch.close()));
      await server.stop();
      await remove();
    },
  };
}
