import { randomUUID } from "node:crypto";
import { hasCode, LatchlogError } from "../../engine/base/errors.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import {
  type Deployment,
  deploymentName,
  deploymentSchema,
  restoringHeader,
  writeDeployment,
} from "../../engine/log/deployment.js";
import { appendIfLastSeq } from "../../engine/nats/append-if-last-seq.js";
import type { NatsOptions } from "../../engine/nats/connection/connect.js";
import { JetStream } from "../../engine/nats/jetstream.js";
import { SubjectNames } from "../../engine/nats/subject-names.js";
import { fitToAccount, readAccount } from "../../engine/provision/account.js";
import { assertCanPlace, assertSupportedServer, newLogId } from "../../engine/provision/provision.js";
import { clusterReplicas, defaultReplicas } from "../../engine/provision/replicas.js";
import {
  deploymentStreams,
  ensureStreams,
  listStreams,
  registerStream,
  removeStream,
  type StreamSpec,
} from "../../engine/provision/streams.js";
import { type NewJwtKey, replaceJwtKeys } from "./jwt-keys.js";
import type { BackupSummary } from "./progress.js";
import { type BackupContents, type BackupMessage, type CheckOptions, readBackup } from "./read-backup.js";

export interface RestoreOptions extends CheckOptions {
  readonly masterKey: Uint8Array;
  /** Default: the backup's. */
  readonly namespace?: string | undefined;
  /** Default: the backup's, or that of a new deployment if that is more. */
  readonly replicas?: number | undefined;
  /** Default: the backup's. */
  readonly regionTags?: Readonly<Record<string, string>> | undefined;
  readonly queueBytes?: number | undefined;
  readonly streamBytes?: number | undefined;
}

/** A restore whose backup file and options have been checked. Nothing has been written yet. */
export interface RestorePlan {
  readonly path: string;
  readonly options: RestoreOptions;
  readonly summary: BackupSummary;
  readonly names: SubjectNames;
  /** The deployment record to write. It has a new log ID. */
  readonly deployment: Deployment;
}

export interface Restored {
  readonly backup: BackupSummary;
  readonly namespace: string;
  /** The new log ID. */
  readonly log: string;
  /** The deployment's name, which a restore does not change. */
  readonly deployment: string;
  readonly replicas: number;
  /** The new JWT signing keys, which replace all those in the backup. */
  readonly jwtKeys: readonly NewJwtKey[];
}

/** Runs every check that a restore runs on the backup file, and writes nothing. */
export function checkBackup(
  path: string,
  masterKey: Uint8Array,
  options: CheckOptions = {},
): Promise<BackupContents> {
  return readBackup(path, { ...options, masterKey, step: "checking" });
}

/** Restores a backup into a running NATS. The namespace must be empty, or hold an unfinished restore. */
export async function restore(
  path: string,
  options: RestoreOptions & { readonly into: { readonly nats: NatsOptions } },
): Promise<Restored> {
  return applyRestore(await planRestore(path, options), options.into.nats);
}

/** The first half of `restore`. It needs no NATS, so a caller can check the backup before starting a server. */
export async function planRestore(path: string, options: RestoreOptions): Promise<RestorePlan> {
  const { summary, deployment: original } = await checkBackup(path, options.masterKey, options);
  const names = new SubjectNames(options.namespace ?? summary.namespace);
  assertCanPlace(original.layout, options.regionTags);
  const updated = {
    ...original,
    log: newLogId(),
    ancestors: [...original.ancestors, original.log],
    replicas: options.replicas ?? original.replicas,
    regionTags: options.regionTags ?? original.regionTags,
  };
  const deployment = parseOrThrow(deploymentSchema, updated, "", "invalid_option");
  return { path, options, summary, names, deployment };
}

/** The second half of `restore`. It connects to NATS and writes the backup's contents. */
export async function applyRestore(plan: RestorePlan, nats: NatsOptions): Promise<Restored> {
  return restoreOn(await JetStream.connect(nats, plan.names), plan);
}

/** Writes the backup's contents through an open connection, and then closes that connection. */
export async function restoreOn(js: JetStream, plan: RestorePlan): Promise<Restored> {
  const { options, summary, names, deployment } = plan;
  const { namespace } = names;
  try {
    assertSupportedServer(js);
    const mayGrow = options.replicas === undefined && deployment.replicas < clusterReplicas;
    const replicas = Math.max(
      deployment.replicas,
      mayGrow ? await defaultReplicas(js, deployment.regionTags) : 1,
    );
    const jwtKeys = await writeContents(js, { ...plan, deployment: { ...deployment, replicas } });
    return {
      backup: summary,
      namespace,
      log: deployment.log,
      deployment: deploymentName(deployment),
      replicas,
      jwtKeys,
    };
  } catch (error) {
    if (!hasCode(error, "fenced")) throw error;
    const problem = `something else is writing to the namespace "${namespace}"`;
    throw new LatchlogError(
      "fenced",
      `${problem}; stop every host and any other restore, and run this again`,
    );
  } finally {
    await js.nats.close();
  }
}

async function writeContents(js: JetStream, plan: RestorePlan): Promise<NewJwtKey[]> {
  const { path, options, summary: checked, names, deployment } = plan;
  const { queueBytes, streamBytes, signal } = options;
  const { replicas } = deployment;
  const groups = Object.entries(deployment.groups).map(([name, placement]) => ({ name, placement }));
  const wanted = deploymentStreams(js, deployment, groups, queueBytes);
  const streams = await fitToAccount(js, await readAccount(js), wanted, replicas, streamBytes);
  const claimSeq = await claimNamespace(js, registerStream(names, streams, "meta"), replicas);
  await ensureStreams(js, registerStream(names, streams, "key"), replicas);

  // Start the other streams beyond any sequence that the old log used. A host of the old log may still be
  // running, and its conditional appends and trims refer to the old sequences.
  const first_seq = Date.now() * 1000;
  await ensureStreams(
    js,
    streams.map((spec) => ({ ...spec, first_seq })),
    replicas,
  );

  let last = { subject: "", seq: 0 };
  async function onMessage({ kind, locationIn, data, headers }: BackupMessage): Promise<void> {
    const location = locationIn(names);
    const { subject } = location;
    // The keyring keeps one message per subject, so a retried publish does no harm.
    if (kind === "key") return void (await js.retry(() => js.publish(subject, data)));
    const afterSeq = last.subject === subject ? last.seq : 0;
    last = {
      subject,
      seq: await appendIfLastSeq(js, { location, afterSeq, data, headers, signal }),
    };
  }
  const { summary } = await readBackup(path, { ...options, step: "restoring", onMessage });
  if (summary.log !== checked.log || summary.takenAt !== checked.takenAt) {
    throw new LatchlogError("backup_damaged", `${path} was replaced during the restore; run it again`);
  }
  const jwtKeys = await replaceJwtKeys(js, deployment, options.masterKey, signal);
  // Write the deployment record last, because it makes the deployment visible to hosts and clients.
  await writeDeployment(js, deployment, claimSeq);
  return jwtKeys;
}

/**
 * Writes a placeholder for the deployment record, which keeps hosts out, and removes the streams of any
 * earlier attempt. Returns the placeholder's sequence.
 */
async function claimNamespace(js: JetStream, meta: readonly StreamSpec[], replicas: number): Promise<number> {
  const location = js.names.register("meta", "deployment");
  const streams = await js.retry(() => messageCounts(js));
  const record = streams.has(location.stream) ? await js.retry(() => js.last(location)) : undefined;
  const nonEmptyStream = [...streams].find(([, messages]) => messages > 0)?.[0];
  if (!record?.headers?.has(restoringHeader) && (record || nonEmptyStream)) {
    const problem = `the namespace "${js.names.namespace}" is not empty: ${nonEmptyStream ?? location.stream} holds messages`;
    const remedy = "restore into an empty data folder, an empty NATS or another namespace";
    throw new LatchlogError("not_empty", `${problem}; ${remedy}`);
  }
  await ensureStreams(js, meta, replicas);
  const data = Buffer.from(JSON.stringify({ restoring: randomUUID() }));
  const headers = { [restoringHeader]: "true" };
  const seq = await appendIfLastSeq(js, { location, afterSeq: record?.seq ?? 0, data, headers });
  for (const stream of streams.keys()) {
    if (stream !== location.stream) await js.retry(() => removeStream(js, stream));
  }
  return seq;
}

/** The namespace's streams, and how many messages each holds. */
async function messageCounts(js: JetStream): Promise<Map<string, number>> {
  const infos = await Promise.all((await listStreams(js)).map((name) => js.info(name)));
  return new Map(infos.map(({ config, state }) => [config.name, state.messages]));
}
