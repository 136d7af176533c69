import { z } from "zod";
import { hasCode, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { slug } from "../base/schemas.js";
import { groupSchema } from "../model/group.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import type { JetStream } from "../nats/jetstream.js";
import { layoutSchema, type Partition, partitionsOf } from "../routing/layout.js";
import { format, parseStored } from "./format.js";

/** Marks what a restore keeps in the record's place until it is done, so that no host founds or joins. */
export const restoringHeader = "Latchlog-Restoring";

export const logId = z.string().regex(/^[0-9a-f]{16}$/);
export const publicKey = z.string().regex(/^[\w-]{43}$/, "expected 32 bytes in base64url");

// Loose, so that a host keeps what a later release has added without changing the format.
export const deploymentSchema = z.looseObject({
  format: z.literal(format),
  /** The log's identity. A restore gives it a new one, and lists the old one last in `ancestors`. */
  log: logId,
  ancestors: z.array(logId),
  layout: layoutSchema,
  replicas: z.int().min(1).max(limits.replicas),
  /** The NATS server tag that a region's streams are placed by. */
  regionTags: z.record(slug, z.string()),
  /** Set by the operator, over a group's own: seconds, or null for ever. */
  retention: z.record(slug, z.int().positive().nullable()),
  /** The groups whose streams exist. */
  groups: z.record(slug, groupSchema.shape.placement),
  /** The groups whose partitions have all had a commit. An empty log of one of these has lost its data. */
  writtenGroups: z.array(slug).optional(),
  /** Ed25519 keys that may sign commits, by ID. */
  publicKeys: z.record(z.string(), publicKey),
  /** IDs in the keyring. */
  signingKey: z.string(),
  digestKey: z.string(),
});

/** What all hosts and clients of a namespace agree on. It holds no secret. */
export type Deployment = Readonly<z.infer<typeof deploymentSchema>>;

export function allPartitions({ layout, groups }: Deployment): Partition[] {
  return Object.entries(groups).flatMap(([name, placement]) => partitionsOf(layout, { name, placement }));
}

/** The name that tells one deployment from another: its first log's identity, which restores leave as it is. */
export function deploymentName({ log, ancestors }: Deployment): string {
  return ancestors[0] ?? log;
}

/** How many restores lie before the commits that name this log. */
export function restoresBefore({ log, ancestors }: Deployment, commitLog: string): number {
  return commitLog === log ? ancestors.length : ancestors.indexOf(commitLog);
}

export interface StoredDeployment {
  readonly deployment: Deployment;
  readonly seq: number;
}

export async function findDeployment(js: JetStream): Promise<StoredDeployment | undefined> {
  const message = await js.last(js.names.register("meta", "deployment")).catch((error: unknown) => {
    if (hasCode(error, "stream_missing")) return undefined;
    throw error;
  });
  if (message === undefined) return undefined;
  if (message.headers?.has(restoringHeader)) {
    const problem = `a restore into the namespace "${js.names.namespace}" has not finished`;
    throw new LatchlogError("restoring", `${problem}; wait for it, or run \`latchlog restore\` again`);
  }
  try {
    return { deployment: parseStored(deploymentSchema, message.data, "deployment"), seq: message.seq };
  } catch (cause) {
    if (!hasCode(cause, "damaged")) throw cause;
    const problem = `the record of the namespace "${js.names.namespace}" is unreadable (${messageOf(cause)})`;
    throw new LatchlogError("damaged", `${problem}; restore a backup`, { cause });
  }
}

export async function readDeployment(js: JetStream): Promise<Deployment> {
  const stored = await findDeployment(js);
  if (stored !== undefined) return stored.deployment;
  const problem = `this NATS has no Latchlog deployment in the namespace "${js.names.namespace}"`;
  const causes =
    "either no host has started there yet, or its data is lost and must be restored from a backup";
  throw new LatchlogError("not_deployed", `${problem}; ${causes}`);
}

/** Throws `fenced` if the record has changed since `afterSeq`. */
export function writeDeployment(js: JetStream, deployment: Deployment, afterSeq: number): Promise<number> {
  const data = Buffer.from(JSON.stringify(deployment));
  return appendIfLastSeq(js, { place: js.names.register("meta", "deployment"), afterSeq, data });
}
