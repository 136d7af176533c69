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
  /** The server's name. Default: one derived from the folder, by which `stopOrphan` knows the server. */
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
 * Stops the server that an earlier, killed process left running in this folder. The caller must hold
 * the folder's lock. The PID file only says where to look: a process is signalled only if its command
 * line names this very folder, which neither a stranger with that PID nor a copy's server does.
 */
export async function stopOrphan(folder: string): Promise<void> {
  const recorded = await readIfPresent(pidFile(folder));
  if (!recorded) return;
  const pid = Number(recorded.toString());
  const orphan = await describeProcess(pid);
  if (!orphan?.commandLine.endsWith(` --name ${await serverNameFor(folder)}`)) return;

  // There is no gentler way: its log pipe closed with its parent, so the first line that it wrote of an
  // orderly shutdown would end it just as abruptly. Every write that it acknowledged is on disk.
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

async function serverNameFor(folder: string): Promise<string> {
  return `latchlog-${await folderIdentity(folder)}`;
}
