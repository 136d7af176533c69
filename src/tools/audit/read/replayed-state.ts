import { LatchlogError } from "../../../engine/base/errors.js";
import { type Commit, type Head, headOf } from "../../../engine/log/commit.js";
import { PartitionLog } from "../../../engine/log/partition-log.js";
import { replay } from "../../../engine/log/replay.js";
import { compactionSnapshotOf, readSnapshot } from "../../../engine/log/snapshot.js";
import type { Entry } from "../../../engine/model/entry.js";
import type { Group } from "../../../engine/model/group.js";
import type { Registry } from "../../../engine/model/registry.js";
import type { Connection } from "../../../engine/protocol/connection.js";
import type { Partition } from "../../../engine/routing/layout.js";
import { Router } from "../../../engine/routing/router.js";
import { Store } from "../../../engine/state/store.js";
import { LogRange } from "./log-range.js";

/** Selects the actors, tenant and key to replay. */
export interface Scope {
  readonly registry: Registry;
  /** Undefined for all tenants. */
  readonly tenant: string | undefined;
  /** Undefined for all keys. */
  readonly key?: string | undefined;
}

/**
 * The selected part of one partition's state. It is replayed from the compaction snapshot or the start of the
 * log, with the same code that hosts use.
 */
export class ReplayedState {
  readonly store = new Store();
  head: Head;

  private constructor(
    private readonly range: LogRange,
    private readonly scope: Scope,
  ) {
    this.head = range.start;
  }

  static async begin(range: LogRange, scope: Scope): Promise<ReplayedState> {
    const state = new ReplayedState(range, scope);
    const base = compactionSnapshotOf(range.checkpoints);
    if (base === undefined) return state;
    await readSnapshot(range.log, base, ({ actor: name, tenant, shard, status }) => {
      if (!state.covers(name, tenant)) return undefined;
      const actor = scope.registry.actor(name);
      const table = state.store.open(actor, tenant, shard);
      table.status = status;
      return { actor, put: (row) => state.coversKey(row.key) && state.store.put(table, row.key, row) };
    });
    return state;
  }

  covers(actor: string, tenant: string): boolean {
    return this.scope.registry.actors.has(actor) && (this.scope.tenant ?? tenant) === tenant;
  }

  apply(commit: Commit): void {
    const entries = commit.entries.flatMap((entry): Entry | [] => {
      const events = entry.events.filter(
        ({ actor = entry.actor, key = entry.key ?? "" }) =>
          this.covers(actor, entry.tenant) && this.coversKey(key),
      );
      if (events.length === 0) return [];
      return events.length === entry.events.length ? entry : { ...entry, events };
    });
    replay(
      this.store,
      this.scope.registry,
      this.range.log,
      { ...commit, entries },
      this.head,
      this.range.orderOf(commit),
    );
    this.head = headOf(commit);
  }

  private coversKey(key: string): boolean {
    return (this.scope.key ?? key) === key;
  }
}

/** Opens a `LogRange` for each of the group's partitions that `choose` returns. */
export function openLogRanges(
  { js, deployment }: Connection,
  group: Group,
  choose: (router: Router) => readonly Partition[],
): Promise<LogRange[]> {
  if (!Object.hasOwn(deployment.groups, group.name) || deployment.groups[group.name] !== group.placement) {
    const problem = `no host has served the ${group.placement} group "${group.name}"`;
    throw new LatchlogError("unknown_group", `${problem}; start one with \`latchlog serve --actors FILE\``);
  }
  const partitions = choose(new Router(deployment.layout));
  return Promise.all(
    partitions.map((partition) => LogRange.open(new PartitionLog(js, deployment, partition))),
  );
}
