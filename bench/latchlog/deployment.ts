import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { startNats } from "../../dist/tools/embedded/index.js";
import { startCluster } from "../../scripts/nats/cluster.js";
import type { gauges } from "../harness/gauges.js";
import { waitUntil } from "../harness/measure.js";
import { type Remote, remoteOf } from "../harness/remote.js";
import { freePort, type Workspace } from "../harness/workspace.js";

const cli = join(import.meta.dirname, "../../dist/cli/main.js");
const actors = join(import.meta.dirname, "actors.js");
const probe = pathToFileURL(join(import.meta.dirname, "probe.js")).href;

export interface Host {
  gauge: Remote<typeof gauges>;
  /** Resolves when the process has gone. */
  end(signal: "SIGKILL" | "SIGTERM"): Promise<void>;
}

export type Replicas = 1 | 3;

export interface Deployment {
  url: string;
  /** The size of the logs' files on one NATS server. `newest` is the part in each log's newest block. */
  logBytesOnDisk(): { all: number; newest: number };
  /** Runs `latchlog serve`, and resolves when its health check passes. */
  startHost(...flags: string[]): Promise<Host>;
}

/** Starts NATS with the embedded server's settings. It runs separately, so that it outlives the hosts. */
export async function startDeployment(workspace: Workspace, replicas: Replicas = 1): Promise<Deployment> {
  const folder = join(workspace.folder, "nats");
  const servers = replicas === 1 ? [await startNats({ folder })] : await startCluster({ folder });
  for (const server of servers) workspace.defer(() => server.stop());
  const url = servers.map((server) => server.url).join();
  const env = {
    ...process.env,
    LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64"),
    LATCHLOG_ADMIN_TOKEN: randomBytes(32).toString("hex"),
  };
  const logBytesOnDisk = () => sizeOfLogs(replicas === 1 ? folder : join(folder, "n1"));
  return { url, logBytesOnDisk, startHost: (...flags) => startHost(workspace, url, env, flags) };
}

async function startHost(
  workspace: Workspace,
  url: string,
  env: NodeJS.ProcessEnv,
  flags: string[],
): Promise<Host> {
  const port = await freePort();
  const serve = ["serve", "--nats", url, "--actors", actors, "--http-port", String(port), ...flags];
  const child = workspace.spawn(process.execPath, ["--expose-gc", "--import", probe, cli, ...serve], {
    env,
    stdio: ["ignore", "pipe", "pipe", "ipc"],
    serialization: "advanced",
  });
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream?.on("data", (chunk: Buffer) => {
      output = output.slice(-4000) + chunk;
    });
  }
  const assertRunning = (): void => {
    const ending = child.signalCode ?? child.exitCode;
    if (ending !== null) throw new Error(`The host ended with ${ending}:\n${output}`);
  };
  const remote = remoteOf<typeof gauges>(child, workspace);
  await waitUntil("a healthy host", async () => {
    assertRunning();
    const response = await fetch(`http://127.0.0.1:${port}/health`).catch(() => undefined);
    await response?.arrayBuffer();
    return response?.ok === true;
  });
  return {
    gauge(method, ...args) {
      assertRunning();
      return remote(method, ...args);
    },
    async end(signal) {
      assertRunning();
      child.kill(signal);
      await once(child, "exit");
    },
  };
}

function sizeOfLogs(store: string): { all: number; newest: number } {
  const size = { all: 0, newest: 0 };
  const paths = readdirSync(store, { recursive: true, encoding: "utf8" });
  for (const path of paths.filter((each) => /streams.latchlog_log_[^/]*.msgs$/.test(each))) {
    const blocks = readdirSync(join(store, path))
      .filter((name) => name.endsWith(".blk"))
      .sort((a, b) => Number.parseInt(a, 10) - Number.parseInt(b, 10))
      .map((name) => statSync(join(store, path, name)).size);
    size.all += blocks.reduce((sum, bytes) => sum + bytes, 0);
    size.newest += blocks.at(-1) ?? 0;
  }
  return size;
}
