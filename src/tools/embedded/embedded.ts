import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, writeFile } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { readEnvFile } from "../../engine/base/env-file.js";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { syncFolder } from "../../engine/disk/files.js";
import { type FolderLock, lockFolder } from "../../engine/disk/lock.js";
import type { Logger } from "../../engine/host/context.js";
import { defaultNamespace } from "../../engine/nats/subject-names.js";
import { hostOnlySubjects, loopback } from "./config.js";
import { ensureFolderFormat, writeFolderFormat } from "./folder-format.js";
import { loadMasterKey } from "./master-key.js";
import { type NatsOptions, startNats, stopOrphan } from "./nats.js";
import { RecoveringServer } from "./recovering-server.js";
import type { NatsExit, NatsServer, ProcessOptions } from "./server-process.js";
import { updateEnvFile } from "./update-env-file.js";

/**
 * A store limit that no disk reaches. By default, nats-server fixes its limit at three quarters of the space that is
 * free when it starts. Freeing space would not raise that, and a start on a fuller disk would lower it.
 */
const maxFileStoreBytes = 2 ** 50;

export interface EmbeddedOptions extends ProcessOptions {
  /** Is told when the disk is full, and when the server has recovered from that. */
  readonly logger?: Logger | undefined;
  readonly dataDir: string;
  /**
   * If this is 0 or absent, the last run's port is reused so that clients can reconnect. If that port is
   * taken, any free port is used.
   */
  readonly natsPort?: number;
  readonly namespace?: string;
  /**
   * The master key of a backup that is being restored. A new folder gets this key, and an existing folder
   * must already have it.
   */
  readonly masterKey?: Uint8Array;
}

/** A running nats-server on a locked data folder, with the credentials to use it. */
export interface Embedded {
  readonly url: string;
  readonly port: number;
  /** The process ID with which the nats-server started. */
  readonly pid: number;
  readonly envFile: string;
  /** The NATS user that may write the log. Its password is new at each start. */
  readonly host: { readonly user: string; readonly password: string };
  readonly caller: string;
  readonly password: string;
  readonly adminToken: string;
  readonly masterKey: Buffer;
  /** Whether the folder has ever held a deployment. If it has, an empty store means that data was lost. */
  readonly wasUsed: boolean;
  /** Records that the folder holds a deployment. */
  markUsed(): Promise<void>;
  /** Returns the reason why the server cannot store anything, or undefined if it can. */
  trouble(): string | undefined;
  /** Resolves when the nats-server has gone for good. The folder stays locked until `stop()`. */
  readonly exited: Promise<NatsExit>;
  /** Stops the nats-server and unlocks the folder. Safe to repeat. */
  stop(): Promise<void>;
}

/** Locks a data folder, sets it up on first use, and starts a nats-server on it. */
export async function startEmbedded(options: EmbeddedOptions): Promise<Embedded> {
  const dataDir = resolve(options.dataDir);
  let lock: FolderLock | undefined;
  try {
    await createDataFolder(dataDir);
    lock = await lockFolder(dataDir);
    return await startLocked({ ...options, dataDir }, lock);
  } catch (error) {
    await lock?.release();
    if (!(error instanceof Error && "syscall" in error)) throw error;
    throw new LatchlogError(
      "data_folder_unusable",
      `Cannot use ${dataDir} as the data folder (${error.message}). Choose a folder that you can write to.`,
      { cause: error },
    );
  }
}

async function createDataFolder(dataDir: string): Promise<void> {
  const created = await mkdir(dataDir, { recursive: true, mode: 0o700 });
  if (created === undefined) return;
  // The default folder is inside the user's project, where `git add .` would otherwise stage the master key.
  await writeFile(join(dataDir, ".gitignore"), "*\n");
  await syncFolder(dirname(dataDir));
}

async function startLocked(options: EmbeddedOptions, lock: FolderLock): Promise<Embedded> {
  const { dataDir, natsPort, namespace = defaultNamespace } = options;
  const folder = join(dataDir, "nats");
  const envFile = join(dataDir, "env");
  const keyFile = join(dataDir, "master.key");
  const saved = existsSync(envFile) ? readEnvFile(envFile) : {};
  const wasUsed = await ensureFolderFormat(dataDir, existsSync(keyFile) && Boolean(saved.LATCHLOG_SERVERS));
  await stopOrphan(folder);

  const storeExists = existsSync(join(folder, "jetstream"));
  const masterKey = await loadMasterKey(keyFile, { storeExists, given: options.masterKey });
  const caller = "admin";
  const password = saved.LATCHLOG_PASSWORD || newSecret();
  const adminToken = saved.LATCHLOG_ADMIN_TOKEN || newSecret();
  const host = { user: "host", password: newSecret() };

  const users = [host, { user: caller, password, denyPublish: hostOnlySubjects(namespace) }];
  const nats = await RecoveringServer.start(
    { ...options, folder, users, port: natsPort, maxFileStoreBytes },
    (settings) => startOnPort(settings, saved.LATCHLOG_SERVERS),
    options.logger,
  );
  const stop = (): Promise<void> => nats.stop().then(lock.release);
  try {
    await updateEnvFile(envFile, {
      LATCHLOG_SERVERS: nats.server.url,
      LATCHLOG_CALLER: caller,
      LATCHLOG_PASSWORD: password,
      LATCHLOG_ADMIN_TOKEN: adminToken,
      ...(namespace !== defaultNamespace || saved.LATCHLOG_NAMESPACE
        ? { LATCHLOG_NAMESPACE: namespace }
        : {}),
    });
  } catch (error) {
    await nats.stop();
    throw error;
  }
  const { url, port, pid } = nats.server;
  const { exited, trouble } = nats;
  const markUsed = (): Promise<void> => writeFolderFormat(dataDir, true);
  const credentials = { host, caller, password, adminToken, masterKey };
  return { url, port, pid, envFile, ...credentials, wasUsed, markUsed, trouble, exited, stop };
}

async function startOnPort(options: NatsOptions, lastUrl = ""): Promise<NatsServer> {
  const last = URL.canParse(lastUrl) ? new URL(lastUrl) : undefined;
  if ((options.port ?? 0) !== 0 || last?.hostname !== loopback) return startNats(options);
  try {
    return await startNats({ ...options, port: Number(last.port) });
  } catch (error) {
    if (hasCode(error, "port_taken")) return startNats(options);
    throw error;
  }
}

/** The secret is hexadecimal, so that it never needs quoting and never starts with a dash. */
function newSecret(): string {
  return randomBytes(32).toString("hex");
}
