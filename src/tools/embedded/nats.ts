import { mkdir } from "node:fs/promises";
import { join, resolve } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { folderIdentity, readIfPresent, writePrivateFile } from "../../engine/disk/files.js";
import { describeProcess } from "../../engine/disk/processes.js";
import { type NatsSettings, renderConfig } from "./config.js";
import { type NatsServer, type ProcessOptions, spawnNats, stopTimeoutMs } from "./server-process.js";

const orphanPollMs = 10;

export interface NatsOptions extends NatsSettings, ProcessOptions {
  /**
   * The server's name. The default is derived from the folder, and `stopOrphan` uses it to recognise the
   * server.
   */
  readonly name?: string;
}

/** Starts a real nats-server on loopback, with JetStream in `folder`, and resolves when it is ready. */
export async function startNats(options: NatsOptions): Promise<NatsServer> {
  const folder = resolve(options.folder);
  const config = renderConfig({ ...options, folder });
  const configFile = join(folder, "nats.conf");
  await mkdir(folder, { recursive: true, mode: 0o700 });
  await writePrivateFile(configFile, config);
  const name = options.name ?? (await serverNameFor(folder));
  return spawnNats(["--config", configFile, "--pid", pidFile(folder), "--name", name], options);
}

/**
 * Stops a nats-server that a killed process left running in this folder. The caller must hold the folder's
 * lock.
 *
 * The process in the PID file is killed only if its command line names this folder. This protects an
 * unrelated process that has reused the PID, and the server of a folder from which this one was copied.
 */
export async function stopOrphan(folder: string): Promise<void> {
  const recorded = await readIfPresent(pidFile(folder));
  if (!recorded) return;
  const pid = Number(recorded.toString());
  const orphan = await describeProcess(pid);
  if (!orphan?.commandLine.endsWith(` --name ${await serverNameFor(folder)}`)) return;

  // Use SIGKILL, because a graceful shutdown is impossible: the server's log pipe closed with its parent, so
  // it would die on writing its next log line. Every write that it acknowledged is already on disk.
  try {
    process.kill(pid, "SIGKILL");
  } catch (error) {
    if (!hasCode(error, "ESRCH")) throw stillRunningError(pid, folder, error);
  }
  const deadline = performance.now() + stopTimeoutMs;
  while ((await describeProcess(pid))?.started === orphan.started) {
    if (performance.now() > deadline) throw stillRunningError(pid, folder);
    await delay(orphanPollMs);
  }
}

function stillRunningError(pid: number, folder: string, cause?: unknown): LatchlogError {
  return new LatchlogError(
    "nats_still_running",
    `An earlier nats-server (process ${pid}) still uses ${folder} and could not be stopped. End it and start again.`,
    { cause },
  );
}

function pidFile(folder: string): string {
  return join(folder, "nats.pid");
}

/** The default name of the server that runs in this folder. */
export async function serverNameFor(folder: string): Promise<string> {
  return `latchlog-${await folderIdentity(folder)}`;
}
