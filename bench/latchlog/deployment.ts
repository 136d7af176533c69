import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { startNats } from "../../dist/tools/embedded/index.js";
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

export interface Deployment {
  url: string;
  /** Runs `latchlog serve`, and resolves when its health check passes. */
  startHost(...flags: string[]): Promise<Host>;
}

/** Starts a nats-server with the embedded server's settings. It runs separately, so that it outlives the hosts. */
export async function startDeployment(workspace: Workspace): Promise<Deployment> {
  const nats = await startNats({ folder: join(workspace.folder, "nats") });
  workspace.defer(() => nats.stop());
  const env = {
    ...process.env,
    LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64"),
    LATCHLOG_ADMIN_TOKEN: randomBytes(32).toString("hex"),
  };
  return { url: nats.url, startHost: (...flags) => startHost(workspace, nats.url, env, flags) };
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
