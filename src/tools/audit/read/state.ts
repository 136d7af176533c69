import { builtInActors } from "../../../actors/index.js";
import { LatchlogError } from "../../../engine/base/errors.js";
import { limits } from "../../../engine/base/limits.js";
import { formatPosition } from "../../../engine/log/position.js";
import type { Actor } from "../../../engine/model/types.js";
import { Registry } from "../../../engine/model/registry.js";
import type { Connection } from "../../../engine/protocol/connection.js";
import { text } from "../../../engine/protocol/envelope.js";
import { isLive, type Row } from "../../../engine/state/table.js";
import type { LogRange, OnProgress } from "./log-range.js";
import { openLogRanges, ReplayedState } from "./replayed-state.js";

export interface StateQuery {
  /** The user's own, beside the built-in ones. */
  readonly actors: readonly Actor[];
  readonly actor: string;
  readonly tenant: string;
  /** For a per-shard actor, a row's key. */
  readonly key: string | undefined;
  /** Default: now. */
  readonly at: number | undefined;
}

export interface PastState {
  readonly actor: string;
  readonly tenant: string;
  readonly key: string | undefined;
  readonly at: number;
  /** Undefined if there was none at that moment. */
  readonly state: unknown;
  /** Set also where that is why there was none. */
  readonly expiresAt: number | undefined;
  /** Of the last commit that changed it, unless that has been trimmed. */
  readonly changedAt: number | undefined;
  readonly position: string | undefined;
}

interface RowVersion {
  readonly row: Row | undefined;
  readonly changedAt?: number;
  readonly position?: string;
}

/** One state as of a moment, commits of that very millisecond included. It trusts no snapshot. */
export async function stateAt(
  connection: Connection,
  query: StateQuery,
  onProgress: OnProgress,
): Promise<PastState> {
  const actor = new Registry([...builtInActors, ...query.actors]).actor(query.actor);
  const { tenant } = query;
  const key = checkKey(actor, query.key);
  // Only an ID says where it is. Any other key is wherever the generation of its day put it.
  const mayBeAnywhere =
    actor.per === "shard" || (actor.group.placement === "sharded" && actor.idType === undefined);
  const spans = await openLogRanges(connection, actor.group, (router) =>
    mayBeAnywhere
      ? router.partitionsOfTenant(actor.group, tenant)
      : [router.addressOf(actor, tenant, key).partition],
  );
  const now = Math.ceil(Math.max(connection.now(), ...spans.map(({ lastTime }) => lastTime)));
  const at = query.at ?? now;
  if (at > Math.max(now, Date.now())) throw new LatchlogError("invalid_time", `${iso(at)} is in the future`);
  const trimmedTo = Math.max(...spans.map(({ start }) => start.time));
  if (at < trimmedTo) {
    const problem = `the log of "${actor.group.name}" is trimmed, and says nothing of ${iso(at)}`;
    throw new LatchlogError(
      "log_trimmed",
      `${problem}; the earliest moment it can show is ${iso(trimmedTo)}`,
    );
  }

  const total = spans.reduce((sum, { commitCount }) => sum + commitCount, 0);
  let done = 0;
  const sightings: RowVersion[] = [];
  for (const span of spans) {
    sightings.push(await watch(span, actor, { tenant, key, at }, () => onProgress(++done, total)));
  }
  const { row, changedAt, position } =
    sightings.find((each) => isLive(each.row, at)) ??
    sightings.toSorted(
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

async function watch(
  span: LogRange,
  actor: Actor,
  { tenant, key, at }: { tenant: string; key: string; at: number },
  onCommit: () => void,
): Promise<RowVersion> {
  // Any event of a per-shard actor may set any row.
  const scope = { registry: new Registry([actor]), tenant, key: actor.per === "shard" ? undefined : key };
  const past = await ReplayedState.begin(span, scope);
  const shards = new Set(past.store.snapshot().map(({ shard }) => shard));
  const find = (): Row | undefined =>
    Array.from(shards, (shard) => past.store.find(actor, tenant, shard)?.rows.get(key)).find(Boolean);
  let seen: RowVersion = { row: find() };
  for await (const commit of span.commits()) {
    if (span.orderOf(commit) > at) break;
    past.apply(commit);
    for (const { shard = "" } of commit.entries) shards.add(shard);
    const row = find();
    const swept = row === undefined && !isLive(seen.row, commit.time);
    if (row !== seen.row && !swept) seen = { row, changedAt: commit.time, position: formatPosition(commit) };
    onCommit();
  }
  return seen;
}

function iso(time: number): string {
  return new Date(time).toISOString();
}
