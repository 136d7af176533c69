import { createPublicKey, hash, type KeyObject, sign, verify } from "node:crypto";
import { z } from "zod";
import { isRecord } from "../base/json.js";
import { limits } from "../base/limits.js";
import type { Entry } from "../model/entry.js";
import type { StoredMessage } from "../nats/jetstream.js";
import { type Deployment, logId } from "./deployment.js";
import { format, parseStored } from "./format.js";

/** The NATS header that carries a commit's signature. */
export const signatureHeader = "Latchlog-Signature";

const count = z.int().min(0);

/**
 * A checkpoint in a command queue: the last command that was consumed. `stream` is the stream's identity, `seq` is
 * the message's sequence, and `index` is the command's position within that message.
 */
export const queueCursorSchema = z.object({ stream: z.string(), seq: count, index: count });
export type QueueCursor = Readonly<z.infer<typeof queueCursorSchema>>;

/**
 * A checkpoint in the intake, which is the stream of queued commands that name no partition. Hosts forward those
 * commands to partitions. This cursor is the last forwarded command that this partition consumed.
 */
export const intakeCursorSchema = queueCursorSchema.extend({
  /**
   * Every command that this partition consumed after this intake sequence was routed with the default shard plan.
   * The field is unset if the last command was routed with another plan.
   */
  defaultPlanAfter: count.optional(),
});
export type IntakeCursor = Readonly<z.infer<typeof intakeCursorSchema>>;

export const headSchema = z.object({
  /** The log's identity. A restore gives the log a new one. */
  log: z.string(),
  /** The commit's sequence in the NATS stream. The optimistic concurrency check compares this number. */
  seq: count,
  /** The commit's number within its partition, starting at 1. */
  counter: count,
  /** The writer's term of ownership. It increases by one at each takeover. */
  epoch: count,
  time: count,
  /** The SHA-256 of the commit's bytes. The next commit stores it as `prev`, which forms the hash chain. */
  hash: z.string(),
});

/** Identifies the last commit written or read. It holds everything needed to write or verify the next commit. */
export type Head = Readonly<z.infer<typeof headSchema>>;

/** The head of an empty log. */
export const origin: Head = { log: "", seq: 0, counter: 0, epoch: 0, time: 0, hash: "" };

const blobSchema = z.object({
  id: z.string().regex(/^[\w-]+$/),
  firstSeq: count,
  bytes: count,
  sha256: z.string(),
});
/** A reference to bytes that are stored outside the log. See `blobs.ts`. */
export type BlobRef = Readonly<z.infer<typeof blobSchema>>;

const snapshotRefSchema = z.object({
  /** The last commit that the snapshot includes. */
  at: headSchema,
  /** The version of each actor when the snapshot was taken. */
  actors: z.record(z.string(), z.int()),
  state: blobSchema,
  /**
   * The deduplication table. A compaction snapshot does not need one, because commits are removed only after their
   * command IDs have expired.
   */
  ids: blobSchema.optional(),
});

/** A reference to a snapshot, which is a partition's state at one commit. */
export type SnapshotRef = Readonly<z.infer<typeof snapshotRefSchema>>;

/** Describes a commit that set the partition's time back, because a host's clock had been ahead. */
const clockResetSchema = z.object({
  counter: count,
  /** The time that the partition went back to. */
  time: count,
  /** The latest time of any commit before the reset. */
  latest: count,
  /**
   * State that had expired by this time stays expired. It is set if commands were answered while the clock was
   * ahead, because their callers may have been told of the expiry.
   */
  expiredUpTo: count.optional(),
  /**
   * The counter of the last reset that invalidated one-time values. A reset does that if entries were committed
   * while the clock was ahead.
   */
  voidedAt: count.optional(),
});
export type ClockReset = Readonly<z.infer<typeof clockResetSchema>>;

const checkpointsSchema = z.object({
  /** The last command consumed from the partition's queue. */
  queue: queueCursorSchema.optional(),
  /**
   * Commands beyond the `queue` checkpoint that are already done. Another partition decided them while an earlier
   * command in this queue was still waiting.
   */
  queueAhead: z.array(queueCursorSchema).optional(),
  intake: intakeCursorSchema.optional(),
  /** The latest snapshot. It only shortens replay, so it can be rebuilt from the log. */
  snapshot: snapshotRefSchema.optional(),
  /** The compaction snapshot. It replaces the commits that it includes, so those may be removed from the log. */
  base: snapshotRefSchema.optional(),
  /** The next compaction snapshot. It replaces `base` once it is older than the retention period. */
  nextBase: snapshotRefSchema.optional(),
  /** For each reaction, the last commit that it has finished processing. */
  reactions: z.record(z.string(), headSchema).optional(),
  /** The most recent clock reset. */
  clockReset: clockResetSchema.optional(),
});

/**
 * A partition's checkpoints: its queue positions, its snapshots and its reactions' progress. Every commit repeats
 * them all, so a new owner needs only the last commit to know where to resume.
 */
export type CommitCheckpoints = Readonly<z.infer<typeof checkpointsSchema>>;

/**
 * Checks only the fields that readers need in order to iterate over an entry's events. Validating the whole entry
 * would double the cost of replay, and the signature already shows that a host wrote it.
 */
function hasEntryShape(entry: unknown): boolean {
  if (!isRecord(entry) || typeof entry.actor !== "string" || !Array.isArray(entry.events)) return false;
  return entry.events.every(
    (event) => isRecord(event) && typeof event.type === "string" && typeof (event.actor ?? "") === "string",
  );
}

const commitSchema = z.object({
  format: z.literal(format),
  log: logId,
  partition: z.string(),
  /** A random ID that makes the commit's bytes unique, as `appendIfLastSeq` requires. */
  id: z.string(),
  counter: z.int().positive(),
  epoch: z.int().positive(),
  time: count,
  /** The hash of the previous commit. This is the link in the hash chain. */
  prev: z.string(),
  /** The ID of the key that signed the commit. */
  key: z.string(),
  /** The checkpoints. `marks` is their name in the stored format. */
  marks: checkpointsSchema,
  entries: z.custom<readonly Entry[]>((entries) => Array.isArray(entries) && entries.every(hasEntryShape)),
});

/**
 * The stored JSON of a commit: a batch of entries for one partition, written as one NATS message. `Head` explains
 * the fields `log`, `counter` and `epoch`.
 */
export type CommitBody = Readonly<z.infer<typeof commitSchema>>;

/** A commit as read from the log. */
export interface Commit extends CommitBody, Head {
  readonly signature: string;
  readonly data: Buffer;
}

/** Encodes a commit. The entries are passed as JSON, because each was already encoded to check its size. */
export function encodeCommit(header: Omit<CommitBody, "entries">, entries: readonly string[]): Buffer {
  return Buffer.from(`${JSON.stringify(header).slice(0, -1)},"entries":[${entries.join(",")}]}`);
}

/** Parses and hashes a stored commit. It does not verify the hash chain or the signature: `Chain` does that. */
export function decodeCommit({ seq, data, headers }: Omit<StoredMessage, "subject">): Commit {
  const signature = headers?.get(signatureHeader) ?? "";
  const body = parseStored(commitSchema, data, "commit");
  return Object.assign(body, {
    seq,
    hash: hashOf(data),
    signature,
    data,
  });
}

/**
 * Returns the clock reset that this commit made, if any. Every later commit repeats that reset in its checkpoints,
 * so the counter must match.
 */
export function clockResetAt({ counter, marks }: Commit): ClockReset | undefined {
  return marks.clockReset?.counter === counter ? marks.clockReset : undefined;
}

export function headOf({ log, seq, counter, epoch, time, hash }: Head): Head {
  return { log, seq, counter, epoch, time, hash };
}

export function hashOf(data: Uint8Array): string {
  return hash("sha256", data);
}

/**
 * The signature covers the commit's hash, not its bytes. The hash chain needs that hash anyway, so the bytes are
 * hashed only once.
 */
function signedText(commitHash: string): Buffer {
  return Buffer.from(`latchlog commit ${commitHash}`);
}

/** The private key that signs commits, and its ID in the deployment's `publicKeys`. */
export interface CommitSigningKey {
  readonly id: string;
  readonly key: KeyObject;
}

export function signCommit(commitHash: string, key: KeyObject): string {
  return sign(null, signedText(commitHash), key).toString("base64");
}

/** Verifies commit signatures against a deployment's public keys. */
export class SignatureVerifier {
  private readonly keys: Map<string, KeyObject>;

  constructor({ publicKeys }: Pick<Deployment, "publicKeys">) {
    this.keys = new Map(
      Object.entries(publicKeys).map(([id, x]) => [
        id,
        createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" }),
      ]),
    );
  }

  verify(commit: Commit): boolean {
    const key = this.keys.get(commit.key);
    return (
      key !== undefined && verify(null, signedText(commit.hash), key, Buffer.from(commit.signature, "base64"))
    );
  }
}

/** Whether `time` is further ahead of `now` than normal clock skew can explain. */
export function isAhead(time: number, now: number): boolean {
  return time > now + limits.logAheadMs;
}
