import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { readEnvFile } from "../engine/base/env-file.js";
import { hasCode, LatchlogError } from "../engine/base/errors.js";
import { gatherStatus } from "../engine/client/status.js";
import {
  assertRotatable,
  type MasterKeys,
  type ProgressOptions,
  type Rewrapped,
  rewrapKeyring,
} from "../engine/keyring/rewrap.js";
import { fingerprintOf } from "../engine/keyring/wrapping.js";
import { findDeployment } from "../engine/log/deployment.js";
import type { NatsOptions } from "../engine/nats/connection/connect.js";
import { JetStream } from "../engine/nats/jetstream.js";
import { hostCaller, SubjectNames } from "../engine/nats/subject-names.js";
import { Connection } from "../engine/protocol/connection.js";
import { startEmbedded } from "../tools/embedded/index.js";
import { ensureNextMasterKey, promoteNextMasterKey } from "../tools/embedded/next-master-key.js";

export interface Rotated extends Rewrapped {
  /** The fingerprint of the new master key. */
  readonly fingerprint: string;
  /** The file that now holds the old key. It is set only for a data folder. */
  readonly retiredKeyFile?: string;
}

/**
 * Rotates the master key of one namespace on an existing NATS. It needs the hosts' NATS user, and every running
 * host must hold both keys.
 */
export function rotateOnNats(
  nats: NatsOptions,
  namespace: string | undefined,
  keys: MasterKeys,
  watch?: ProgressOptions,
): Promise<Rotated> {
  return withJetStream(nats, namespace, async (js) => {
    await assertRotatable(js, keys);
    const fingerprint = fingerprintOf(keys.masterKey);
    const connection = await Connection.open(js, hostCaller);
    try {
      const { hosts } = await gatherStatus(connection);
      const hostsWithoutKey = hosts
        .filter(({ masterKeys }) => !masterKeys.includes(fingerprint))
        .map(({ id }) => id);
      if (hostsWithoutKey.length > 0) {
        const problem = `these hosts lack the new master key: ${hostsWithoutKey.join(", ")}`;
        throw new LatchlogError("hosts_not_ready", `${problem}; restart each with both keys first`);
      }
      return { ...(await rewrapKeyring(js, keys, watch)), fingerprint };
    } finally {
      await connection.close();
    }
  });
}

/** Rotates the master key of a data folder, for all of its namespaces. No server may be using the folder. */
export async function rotateInFolder(folder: string, watch?: ProgressOptions): Promise<Rotated> {
  const dataDir = resolve(folder);
  if (!existsSync(join(dataDir, "nats", "jetstream"))) {
    throw new LatchlogError(
      "not_deployed",
      `${dataDir} is not the data folder of a server; name one with --data-dir`,
    );
  }
  // Starting NATS rewrites the `env` file. Pass the namespace that the file names now, so that clients keep
  // using it.
  const envFile = join(dataDir, "env");
  const namespace = (existsSync(envFile) && readEnvFile(envFile).LATCHLOG_NAMESPACE) || undefined;
  const embedded = await startEmbedded({ dataDir, namespace }).catch((error: unknown) => {
    if (!hasCode(error, "data_folder_locked")) throw error;
    const problem = `a server is using ${dataDir}; stop it for the rotation`;
    throw new LatchlogError("data_folder_locked", problem, { cause: error });
  });
  try {
    const nats = { servers: embedded.url, ...embedded.host };
    const previousMasterKey = embedded.masterKey;
    const namespaces = await namespacesOn(nats);
    const keys = { masterKey: await ensureNextMasterKey(dataDir), previousMasterKey };
    const parts: Rewrapped[] = [];
    for (const namespace of namespaces) {
      await withJetStream(nats, namespace, async (js) => {
        if (await findDeployment(js)) parts.push(await rewrapKeyring(js, keys, watch));
      });
    }
    return {
      rewrapped: parts.reduce((sum, { rewrapped }) => sum + rewrapped, 0),
      unreadable: parts.flatMap(({ unreadable }) => unreadable),
      fingerprint: fingerprintOf(keys.masterKey),
      retiredKeyFile: await promoteNextMasterKey(dataDir, previousMasterKey),
    };
  } finally {
    await embedded.stop();
  }
}

/** Lists the namespaces that have a meta or key stream. */
export function namespacesOn(nats: NatsOptions): Promise<string[]> {
  return withJetStream(nats, undefined, async (js) => {
    const namespaces: string[] = [];
    for await (const stream of js.manager.streams.names()) {
      namespaces.push(...(/^[a-z][a-z0-9-]*(?=_(?:key|meta)$)/.exec(stream) ?? []));
    }
    return [...new Set(namespaces)];
  });
}

async function withJetStream<T>(
  nats: NatsOptions,
  namespace: string | undefined,
  work: (js: JetStream) => Promise<T>,
): Promise<T> {
  const js = await JetStream.connect(nats, new SubjectNames(namespace));
  try {
    return await work(js);
  } finally {
    await js.nats.close();
  }
}
