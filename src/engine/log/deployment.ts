import { z } from "zod";
import { hasCode, LatchlogError, messageOf } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { slug } from "../base/schemas.js";
import { groupSchema } from "../model/group.js";
import { appendIfLastSeq } from "../nats/append-if-last-seq.js";
import type { JetStream } from "../nats/jetstream.js";
import { layoutSchema, type Partition, partitionsOf } from "../routing/layout.js";
import { compactFormat, format, parseStored } from "./format.js";

/**
 * A restore in progress stores a placeholder with this header instead of the deployment record. The placeholder
 * stops hosts from creating or joining a deployment.
 */
export const restoringHeader = "Latchlog-Restoring";

export const logId = z.string().regex(/^[0-9a-f]{16}$/);
export const publicKey = z.string().regex(/^[\w-]{43}$/, "expected 32 bytes in base64url");

// The schema keeps unknown fields, so that a host which rewrites the record preserves what a later release added.
export const deploymentSchema = z.looseObject({
  format: z.literal([format, compactFormat]),
  /** The log's identity. A restore assigns a new one, and appends the old one to `ancestors`. */
  log: logId,
  ancestors: z.array(logId),
  layout: layoutSchema,
  replicas: z.int().min(1).max(limits.replicas),
  /** For each region, the tag of the NATS servers that hold its streams. */
  regionTags: z.record(slug, z.string()),
  /** For each group, the operator's override of its retention: seconds, or null to keep the log for ever. */
  retention: z.record(slug, z.int().positive().nullable()),
  /** The groups whose streams exist. */
  groups: z.record(slug, groupSchema.shape.placement),
  /** The groups in which every partition has had a commit. An empty log in such a group has lost its data. */
  writtenGroups: z.array(slug).optional(),
  /** Ed25519 keys that may sign commits, by ID. */
  publicKeys: z.record(z.string(), publicKey),
  /** The keyring IDs of the key that signs commits and of the key from which digest keys are derived. */
  signingKey: z.string(),
  digestKey: z.string(),
});

/** The deployment record: the settings that all hosts and clients of a namespace share. It holds no secret. */
export type Deployment = Readonly<z.infer<typeof deploymentSchema>>;

export function allPartitions({ layout, groups }: Deployment): Partition[] {
  return Object.entries(groups).flatMap(([name, placement]) => partitionsOf(layout, { name, placement }));
}

/** A deployment's name is the identity of its first log, so a restore does not change it. */
export function deploymentName({ log, ancestors }: Deployment): string {
  return ancestors[0] ?? log;
}

/** Returns how many restores had happened when the log had the identity `commitLog`. */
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
    return {
      deployment: parseStored(deploymentSchema, message.data, "deployment", compactFormat),
      seq: message.seq,
    };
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

/** Writes the record with optimistic concurrency. Throws `fenced` if it has changed since `afterSeq`. */
export function writeDeployment(js: JetStream, deployment: Deployment, afterSeq: number): Promise<number> {
  const data = Buffer.from(JSON.stringify(deployment));
  return appendIfLastSeq(js, { location: js.names.register("meta", "deployment"), afterSeq, data });
}
