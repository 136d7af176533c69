import { isDeepStrictEqual } from "node:util";
import { deserialize, serialize } from "node:v8";
import { z } from "zod";
import { hasCode, LatchlogError, quote } from "../base/errors.js";
import { findNonJson } from "../base/json.js";
import { expiryOf } from "../model/next-state.js";
import type { Actor } from "../model/types.js";
import { copyOf } from "../model/user-code/copy.js";
import { isPure } from "../model/user-code/isolate.js";
import { synchronous } from "../model/user-code/synchronous.js";
import type { SnapshotKind } from "../nats/subject-names.js";
import type { TableSnapshot } from "../state/store.js";
import type { Row } from "../state/table.js";
import { blobLocation, readBlob } from "./blobs.js";
import type { CommitCheckpoints, SnapshotRef } from "./commit.js";
import { tryParse } from "./lease.js";
import type { PartitionLog } from "./partition-log.js";

const rowsPerLine = 100;

const headerSchema = z.object({
  actor: z.string(),
  tenant: z.string(),
  shard: z.string(),
  status: z.string(),
});

/** The line of a snapshot that starts a table. The lines after it hold that table's rows. */
export type TableHeader = Readonly<z.infer<typeof headerSchema>>;

type StoredRow = [key: string, value: unknown, expiresAt?: number];

/** This check is written by hand for speed, because it runs for every row. */
const rowsSchema = z.custom<StoredRow[]>(
  (rows) => Array.isArray(rows) && rows.every((row) => Array.isArray(row) && typeof row[0] === "string"),
);

/**
 * A line that holds one row whose state is not plain JSON. Only the replay of an old log can produce such a state.
 * The row is in V8's serialisation format, as base64. A release that does not know this kind of line treats the
 * snapshot as damaged.
 */
const serialisedRowSchema = z.tuple([z.literal("v8"), z.base64()]).transform(([, text]) => {
  try {
    return [deserialize(Buffer.from(text, "base64"))];
  } catch {
    return undefined;
  }
});

const lineOfRowsSchema = z.union([rowsSchema, serialisedRowSchema.pipe(rowsSchema)]);

/** Everything needed to read a snapshot: its kind, which selects the stream, and its reference from a commit. */
export interface StoredSnapshot {
  readonly kind: SnapshotKind;
  readonly ref: SnapshotRef;
}

/** Called for each table in a snapshot. It returns a receiver for the table's rows, or undefined to skip them. */
export type SnapshotSink = (table: TableHeader) => { actor: Actor; put(row: Row): void } | undefined;

/** Encodes a snapshot as JSON Lines: an object for each table, followed by arrays of its rows. */
export function* encodeTables(tables: readonly TableSnapshot[]): Generator<Buffer> {
  for (const { actor, tenant, shard, status, rows } of tables) {
    const header: TableHeader = { actor: actor.name, tenant, shard, status };
    yield Buffer.from(`${JSON.stringify(header)}\n`);
    for (let start = 0; start < rows.length; start += rowsPerLine) {
      const line: StoredRow[] = [];
      for (const { key, value, expiresAt } of rows.slice(start, start + rowsPerLine)) {
        const row: StoredRow = expiresAt === undefined ? [key, value] : [key, value, expiresAt];
        if (isPure(actor) || findNonJson(value) === undefined) line.push(row);
        else yield Buffer.from(`${JSON.stringify(["v8", serialised(row, header)])}\n`);
      }
      yield Buffer.from(`${JSON.stringify(line)}\n`);
    }
  }
}

/** Serialises a row with V8. Throws if it would not read back equal, as with a function or a class instance. */
function serialised(row: StoredRow, { actor, tenant }: TableHeader): string {
  let cause: unknown;
  try {
    const bytes = serialize(row);
    if (isDeepStrictEqual(deserialize(bytes), row)) return bytes.toString("base64");
  } catch (error) {
    cause = error;
  }
  const [key, value] = row;
  const problem = `the state of ${actor} ${quote(key)} in the tenant ${quote(tenant)} holds ${findNonJson(value)?.found}`;
  const remedy = "make its `evolve` return plain JSON, and raise its `version`";
  throw new LatchlogError("invalid_definition", `${problem}, which no snapshot can store; ${remedy}`, {
    cause,
  });
}

/** Streams a snapshot's rows into `sink`, and migrates those that an older version of their actor wrote. */
export async function readSnapshot(
  log: PartitionLog,
  { kind, ref }: StoredSnapshot,
  sink: SnapshotSink,
): Promise<void> {
  let table: ReturnType<SnapshotSink>;
  let version = 0;
  let partial: Buffer[] = [];
  let failure: { error: unknown } | undefined;

  function parse<T>(schema: z.ZodType<T>, line: Buffer): T {
    const parsed = tryParse(schema, line);
    if (parsed !== undefined) return parsed;
    const { subject } = blobLocation(log, kind, ref.state.id);
    throw new LatchlogError("image_damaged", `${subject} has a line that is neither a table nor rows`);
  }

  function readLine(line: Buffer): void {
    if (line[0] === "{".charCodeAt(0)) {
      const header = parse(headerSchema, line);
      table = sink(header);
      version = ref.actors[header.actor] ?? 0;
    } else if (table !== undefined) {
      for (const [key, value, expiresAt] of parse(lineOfRowsSchema, line))
        table.put(migrated(table.actor, version, { key, value, expiresAt }));
    }
  }

  for await (const chunk of readBlob(log, kind, ref.state)) {
    // After a failure, keep reading so that `readBlob` checks the digest. A damaged snapshot is then reported as
    // damaged, and not as an error in the code that received its rows.
    if (failure !== undefined) continue;
    try {
      let start = 0;
      for (let end = chunk.indexOf("\n"); end !== -1; start = end + 1, end = chunk.indexOf("\n", start)) {
        const tail = chunk.subarray(start, end);
        readLine(partial.length === 0 ? tail : Buffer.concat([...partial, tail]));
        partial = [];
      }
      partial.push(chunk.subarray(start));
    } catch (error) {
      failure = { error };
    }
    await log.js.runtime.nextTurn();
  }
  if (failure !== undefined) throw failure.error;
}

function migrated(actor: Actor, version: number, row: Row): Row {
  if (version === actor.version) return row;
  if (version > actor.version || actor.migrate === undefined) {
    const remedy = version > actor.version ? "upgrade this program" : "give the actor a `migrate`";
    const problem = `the base holds version ${version} of ${actor.name}, and this is version ${actor.version}`;
    throw new LatchlogError("base_outdated", `${problem}; ${remedy}`);
  }
  const value = copyOf(synchronous(actor.migrate(row.value, version), actor.name, "migrate"));
  return { key: row.key, value, expiresAt: actor.per === "shard" ? row.expiresAt : expiryOf(actor, value) };
}

/**
 * Returns the latest snapshot if replay can start from it. Replay cannot if the snapshot predates a restore, is
 * older than the compaction snapshot, or was written by other versions of `actors`.
 */
export function usableSnapshot(
  log: PartitionLog,
  checkpoints: CommitCheckpoints,
  actors: Iterable<Actor>,
): StoredSnapshot | undefined {
  const ref = checkpoints.snapshot;
  if (ref?.at.log !== log.deployment.log || ref.at.counter < (checkpoints.base?.at.counter ?? 0))
    return undefined;
  return isCurrent(ref, actors) ? { kind: "snap", ref } : undefined;
}

/** Whether each of `actors` that appears in the snapshot has the same version there. */
export function isCurrent(ref: SnapshotRef, actors: Iterable<Actor>): boolean {
  return [...actors].every(
    ({ name, version }) => !Object.hasOwn(ref.actors, name) || ref.actors[name] === version,
  );
}

/** Returns the compaction snapshot, where a full replay begins. It is undefined if the log was never compacted. */
export function compactionSnapshotOf(checkpoints: CommitCheckpoints | undefined): StoredSnapshot | undefined {
  return checkpoints?.base && { kind: "base", ref: checkpoints.base };
}

/** Returns the number of bytes in a snapshot's blobs. */
export function sizeOf({ state, ids }: SnapshotRef): number {
  return state.bytes + (ids?.bytes ?? 0);
}

/** Whether the error means that a snapshot is damaged or missing. The caller can then replay without it. */
export function isLostSnapshot(error: unknown): boolean {
  return hasCode(error, "image_damaged") || hasCode(error, "stream_missing");
}
