import { createPublicKey, hash, type KeyObject, sign, verify } from "node:crypto";
import { z } from "zod";
import { isRecord } from "../base/json.js";
import { limits } from "../base/limits.js";
import type { Entry } from "../model/entry.js";
import type { StoredMessage } from "../nats/jetstream.js";
import { type Deployment, logId } from "./deployment.js";
import { format, parseStored } from "./format.js";

export const signatureHeader = "Latchlog-Signature";

const count = z.int().min(0);

/** The last command consumed from a stream: the stream's identity, the message, and the index within it. */
export const queueCursorSchema = z.object({ stream: z.string(), seq: count, index: count });
export type QueueCursor = Readonly<z.infer<typeof queueCursorSchema>>;

/** The last command that a partition has consumed of those that were forwarded from the intake. */
export const intakeCursorSchema = queueCursorSchema.extend({
  /** Intake messages after this sequence were routed by the default plan. Unset if the last one was not. */
  defaultPlanAfter: count.optional(),
});
export type IntakeCursor = Readonly<z.infer<typeof intakeCursorSchema>>;

export const headSchema = z.object({
  log: z.string(),
  seq: count,
  counter: count,
  epoch: count,
  time: count,
  hash: z.string(),
});

/** A partition's log up to one commit: all that it takes to check or write the next. */
export type Head = Readonly<z.infer<typeof headSchema>>;

export const origin: Head = { log: "", seq: 0, counter: 0, epoch: 0, time: 0, hash: "" };

const blobSchema = z.object({
  id: z.string().regex(/^[\w-]+$/),
  firstSeq: count,
  bytes: count,
  sha256: z.string(),
});
export type BlobRef = Readonly<z.infer<typeof blobSchema>>;

const snapshotRefSchema = z.object({
  at: headSchema,
  /** The version of each actor when the image was made. */
  actors: z.record(z.string(), z.int()),
  state: blobSchema,
  /** Remembered command IDs. A base has none: the log is not trimmed until they are forgotten. */
  ids: blobSchema.optional(),
});

/** A snapshot or a base: a partition's state at one commit. */
export type SnapshotRef = Readonly<z.infer<typeof snapshotRefSchema>>;

/** A commit at which the partition's time was set back, because the clock had been ahead. */
const clockResetSchema = z.object({
  counter: count,
  /** The time that it was set back to. */
  time: count,
  /** The latest time that any commit before it has. */
  latest: count,
  /** Set if commands were answered while the clock was ahead: what had expired by this time stays expired. */
  expiredUpTo: count.optional(),
  /** The last reset that followed entries with a wrong time. It voided one-time values, as a restore does. */
  voidedAt: count.optional(),
});
export type ClockReset = Readonly<z.infer<typeof clockResetSchema>>;

const checkpointsSchema = z.object({
  queue: queueCursorSchema.optional(),
  /** Queued commands after `queue` that another partition has decided while an earlier one was waiting. */
  queueAhead: z.array(queueCursorSchema).optional(),
  intake: intakeCursorSchema.optional(),
  snapshot: snapshotRefSchema.optional(),
  /** The log may be trimmed up to this. */
  base: snapshotRefSchema.optional(),
  /** It becomes the base when it is as old as the retention. */
  nextBase: snapshotRefSchema.optional(),
  /** For each reaction, the last commit that it is done with. */
  reactions: z.record(z.string(), headSchema).optional(),
  clockReset: clockResetSchema.optional(),
});

/** What every commit carries forward, so that the last one alone says where to begin. */
export type CommitCheckpoints = Readonly<z.infer<typeof checkpointsSchema>>;

/** Only what readers find their way by. The signature vouches for the rest, and a schema would double a replay's cost. */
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
  id: z.string(),
  counter: z.int().positive(),
  epoch: z.int().positive(),
  time: count,
  prev: z.string(),
  key: z.string(),
  marks: checkpointsSchema,
  entries: z.custom<readonly Entry[]>((entries) => Array.isArray(entries) && entries.every(hasEntryShape)),
});

export type CommitBody = Readonly<z.infer<typeof commitSchema>>;

/** A commit as read from the log. */
export interface Commit extends CommitBody, Head {
  readonly signature: string;
  readonly data: Buffer;
}

/** Entries come as JSON, which each command has already paid for when its size was checked. */
export function encodeCommit(header: Omit<CommitBody, "entries">, entries: readonly string[]): Buffer {
  return Buffer.from(`${JSON.stringify(header).slice(0, -1)},"entries":[${entries.join(",")}]}`);
}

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

/** The reset that this very commit makes, if it makes one. */
export function clockResetAt({ counter, marks }: Commit): ClockReset | undefined {
  return marks.clockReset?.counter === counter ? marks.clockReset : undefined;
}

export function headOf({ log, seq, counter, epoch, time, hash }: Head): Head {
  return { log, seq, counter, epoch, time, hash };
}

export function hashOf(data: Uint8Array): string {
  return hash("sha256", data);
}

/** The hash is signed rather than the bytes, which the chain has hashed already. */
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

/** Checks commits against a deployment's public keys. */
export class Signatures {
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

/** Whether a time in the log is later than a difference between two right clocks can explain. */
export function isAhead(time: number, now: number): boolean {
  return time > now + limits.logAheadMs;
}
