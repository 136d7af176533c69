import { builtInActors } from "../../../actors/index.js";
import { LatchlogError } from "../../../engine/base/errors.js";
import { limits } from "../../../engine/base/limits.js";
import { formatPosition } from "../../../engine/log/position.js";
import { Registry } from "../../../engine/model/registry.js";
import type { Actor } from "../../../engine/model/types.js";
import type { Connection } from "../../../engine/protocol/connection.js";
import { text } from "../../../engine/protocol/envelope.js";
import { isLive, type Row } from "../../../engine/state/table.js";
import type { LogRange, OnProgress } from "./log-range.js";
import { openLogRanges, ReplayedState } from "./replayed-state.js";

export interface StateQuery {
  /** Custom actors, in addition to the built-in ones. */
  readonly actors: readonly Actor[];
  readonly actor: string;
  readonly tenant: string;
  /** For a per-shard actor, a row's key. */
  readonly key: string | undefined;
  /** Default: now. */
  readonly at: number | undefined;
}

export interface HistoricalState {
  readonly actor: string;
  readonly tenant: string;
  readonly key: string | undefined;
  readonly at: number;
  /** Undefined if the state did not exist at that time. */
  readonly state: unknown;
  /** The state's expiry time. It is also set if the state is absent because it had expired. */
  readonly expiresAt: number | undefined;
  /** The time and position of the last commit that changed the state, unless that commit has been trimmed. */
  readonly changedAt: number | undefined;
  readonly position: string | undefined;
}

interface RowVersion {
  readonly row: Row | undefined;
  readonly changedAt?: number;
  readonly position?: string;
}

/**
 * Replays one key's state as it was at a given time, including the commits of that millisecond. It does not
 * use cached snapshots.
 */
export async function stateAt(
  connection: Connection,
  query: StateQuery,
  onProgress: OnProgress,
): Promise<HistoricalState> {
  const actor = new Registry([...builtInActors, ...query.actors]).actor(query.actor);
  const { tenant } = query;
  const key = checkKey(actor, query.key);
  // Only a self-routing ID names its shard. Any other key's shard depends on the generation in which it was
  // created, so search all the tenant's partitions.
  const mayBeAnywhere =
    actor.per === "shard" || (actor.group.placement === "sharded" && actor.idType === undefined);
  const ranges = await openLogRanges(connection, actor.group, (router) =>
    mayBeAnywhere
      ? router.partitionsOfTenant(actor.group, tenant)
      : [router.addressOf(actor, tenant, key).partition],
  );
  const now = Math.ceil(Math.max(connection.now(), ...ranges.map(({ lastTime }) => lastTime)));
  const at = query.at ?? now;
  if (at > Math.max(now, Date.now())) throw new LatchlogError("invalid_time", `${iso(at)} is in the future`);
  const trimmedTo = Math.max(...ranges.map(({ start }) => start.time));
  if (at < trimmedTo) {
    const problem = `the log of "${actor.group.name}" is trimmed, and says nothing of ${iso(at)}`;
    throw new LatchlogError(
      "log_trimmed",
      `${problem}; the earliest moment it can show is ${iso(trimmedTo)}`,
    );
  }

  const total = ranges.reduce((sum, { commitCount }) => sum + commitCount, 0);
  let done = 0;
  const versions: RowVersion[] = [];
  for (const range of ranges) {
    versions.push(await replayRow(range, actor, { tenant, key, at }, () => onProgress(++done, total)));
  }
  const { row, changedAt, position } =
    versions.find((each) => isLive(each.row, at)) ??
    versions.toSorted(
      (a, b) => (b.changedAt ?? 0) - (a.changedAt ?? 0) || (b.row ? 1 : 0) - (a.row ? 1 : 0),
    )[0] ??
    {};
  const expiresAt = row?.expiresAt;
  const state = isLive(row, at) ? row.value : actor.initial;
  return { actor: actor.name, tenant, key: query.key, at, state, expiresAt, changedAt, position };
}

function checkKey(actor: Actor, key: string | undefined): string {
  if (actor.per === "tenant" && key !== undefined) {
    throw new LatchlogError("invalid_key", `key: ${actor.name} takes none`);
  }
  if (actor.per !== "tenant" && key === undefined) {
    throw new LatchlogError("invalid_key", `key: missing; say which ${actor.name} is meant`);
  }
  return (actor.per === "shard" ? key : text(key, "key", limits.keyChars)) ?? "";
}

async function replayRow(
  range: LogRange,
  actor: Actor,
  { tenant, key, at }: { tenant: string; key: string; at: number },
  onCommit: () => void,
): Promise<RowVersion> {
  // Any event of a per-shard actor may set any row.
  const scope = { registry: new Registry([actor]), tenant, key: actor.per === "shard" ? undefined : key };
  const replayed = await ReplayedState.begin(range, scope);
  const shards = new Set(replayed.store.snapshot().map(({ shard }) => shard));
  const find = (): Row | undefined =>
    Array.from(shards, (shard) => replayed.store.find(actor, tenant, shard)?.rows.get(key)).find(Boolean);
  let version: RowVersion = { row: find() };
  for await (const commit of range.commits()) {
    if (range.orderOf(commit) > at) break;
    replayed.apply(commit);
    for (const { shard = "" } of commit.entries) shards.add(shard);
    const row = find();
    const swept = row === undefined && !isLive(version.row, commit.time);
    if (row !== version.row && !swept)
      version = { row, changedAt: commit.time, position: formatPosition(commit) };
    onCommit();
  }
  return version;
}

function iso(time: number): string {
  return new Date(time).toISOString();
}
