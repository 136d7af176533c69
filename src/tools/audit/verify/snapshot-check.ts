import { isDeepStrictEqual } from "node:util";
import { messageOf, quote } from "../../../engine/base/errors.js";
import { asStored, findNonJson } from "../../../engine/base/json.js";
import type { SnapshotRef } from "../../../engine/log/commit.js";
import {
  isLostSnapshot,
  readSnapshot,
  type SnapshotSink,
  type TableHeader,
  usableSnapshot,
} from "../../../engine/log/snapshot.js";
import { copyOf } from "../../../engine/model/user-code/copy.js";
import { isLive, type Row } from "../../../engine/state/table.js";
import type { LogRange } from "../read/log-range.js";
import type { ReplayedState, Scope } from "../read/replayed-state.js";

export interface SnapshotReport {
  /** `outdated` and `lost` are not disagreements, because hosts and followers ignore such snapshots. */
  readonly verdict: "agrees" | "disagrees" | "none" | "outdated" | "lost";
  /** The counter of the commit at which the snapshot was taken. */
  readonly counter?: number | undefined;
  /** `rows` and `differences` are set only if the snapshot was compared. */
  readonly rows?: number;
  readonly differences?: number;
  readonly remarks: readonly string[];
}

interface StoredTable extends TableHeader {
  readonly rows: Row[];
}

const maxDifferencesShown = 5;

/**
 * Compares a partition's snapshot with the state replayed from its log. The snapshot is loaded into memory
 * first, because a host may delete it during a long replay.
 */
export class SnapshotCheck {
  private constructor(
    readonly ref: SnapshotRef,
    /** Rows that have expired by this time are not compared. A clock reset may have kept or dropped them. */
    private readonly time: number,
    private readonly scope: Scope,
    private readonly tables: readonly StoredTable[],
    private readonly unknownActors: ReadonlySet<string>,
  ) {}

  /** Loads the snapshot, or returns a report that says why there is none to compare. */
  static async load({ log, checkpoints }: LogRange, scope: Scope): Promise<SnapshotCheck | SnapshotReport> {
    const counter = checkpoints.snapshot?.at.counter;
    const snapshot = usableSnapshot(log, checkpoints, scope.registry.actors.values());
    if (snapshot === undefined)
      return { verdict: counter === undefined ? "none" : "outdated", counter, remarks: [] };
    const tables: StoredTable[] = [];
    const unknownActors = new Set<string>();
    try {
      await readSnapshot(log, snapshot, (header) => {
        const actor = scope.registry.actors.get(header.actor);
        if (actor === undefined) unknownActors.add(header.actor);
        if (actor === undefined || (scope.tenant ?? header.tenant) !== header.tenant) return undefined;
        const rows: Row[] = [];
        tables.push({ ...header, rows });
        return { actor, put: (row) => rows.push(row) };
      });
    } catch (error) {
      if (!isLostSnapshot(error)) throw error;
      return { verdict: "lost", counter, remarks: [messageOf(error)] };
    }
    return new SnapshotCheck(
      snapshot.ref,
      Math.max(snapshot.ref.at.time, checkpoints.clockReset?.latest ?? 0),
      scope,
      tables,
      unknownActors,
    );
  }

  /** Passes the snapshot's rows to `sink`. They are copied, because a projection may mutate them. */
  copyInto(sink: SnapshotSink): void {
    for (const table of this.tables) {
      const target = sink(table);
      if (target) for (const row of table.rows) target.put({ ...row, value: copyOf(row.value) });
    }
  }

  /**
   * `replayedState` must have been replayed up to the snapshot's commit. Rows that had expired by then count
   * as absent.
   */
  compareWith(replayedState: ReplayedState): SnapshotReport {
    const { time } = this;
    const { counter, hash } = this.ref.at;
    const remarks: string[] = [];
    let differences = 0;
    const addDifference = (what: string): void => {
      if (differences++ < maxDifferencesShown) remarks.push(what);
    };
    if (replayedState.head.hash !== hash)
      addDifference(`it was made at another commit ${counter} than the log's`);

    const matched = new Set<string | Row | undefined>();
    let rows = 0;
    for (const stored of this.tables) {
      const actor = this.scope.registry.actor(stored.actor);
      const table = replayedState.store.find(actor, stored.tenant, stored.shard);
      matched.add(describeLocation(stored));
      if (stored.status !== (table?.status ?? actor.lifecycle.initial))
        addDifference(`${describeLocation(stored)} has another status`);
      for (const row of stored.rows.filter((each) => isLive(each, time))) {
        rows++;
        const replayed = table?.rows.get(row.key);
        matched.add(replayed);
        if (!isLive(replayed, time)) addDifference(`${describeLocation(stored, row)} is not in the log`);
        else if (!isSame(row, replayed))
          addDifference(`${describeLocation(stored, row)} differs from the log`);
      }
    }
    for (const table of replayedState.store.snapshot()) {
      const header = { ...table, actor: table.actor.name };
      if (table.status !== table.actor.lifecycle.initial && !matched.has(describeLocation(header))) {
        addDifference(`${describeLocation(header)} is missing from the snapshot`);
      }
      for (const row of table.rows) {
        if (isLive(row, time) && !matched.has(row))
          addDifference(`${describeLocation(header, row)} is missing from the snapshot`);
      }
    }
    if (differences > maxDifferencesShown) remarks.push(`and ${differences - maxDifferencesShown} more`);
    for (const name of this.unknownActors)
      remarks.push(`${name} was not compared: its definition was not given`);
    return { verdict: differences === 0 ? "agrees" : "disagrees", counter, rows, differences, remarks };
  }
}

function isSame(stored: Row, replayed: Row): boolean {
  return (
    stored.expiresAt === replayed.expiresAt && isDeepStrictEqual(stored.value, asInSnapshot(replayed.value))
  );
}

/**
 * Converts a value to its form in a snapshot. JSON values lose their undefined fields, and other values are
 * unchanged.
 */
function asInSnapshot(value: unknown): unknown {
  return findNonJson(value) === undefined ? asStored(value) : value;
}

function describeLocation({ actor, tenant, shard }: TableHeader, row?: Row): string {
  const key = row?.key ? ` ${quote(row.key)}` : "";
  return `${actor}${key} in ${JSON.stringify(tenant)}${shard && `, shard ${shard},`}`;
}
