import { isDeepStrictEqual } from "node:util";
import { LatchlogError } from "../base/errors.js";
import type { Actor, Timer } from "../model/types.js";
import { isolateLazily } from "../model/user-code/isolate.js";
import { discardIfPromise } from "../model/user-code/synchronous.js";
import { DeadlineQueue } from "./deadline-queue.js";
import { isLive, type Row, Table } from "./table.js";

/** A table at one instant. It shares its rows with the live one, which never changes them. */
export interface TableSnapshot {
  readonly actor: Actor;
  readonly tenant: string;
  readonly shard: string;
  readonly status: string;
  readonly rows: readonly Row[];
}

const expiryResolutionMs = 1000;

/** All of one partition's state, with what is to expire and what is to be done. */
export class Store {
  readonly timers = new DeadlineQueue(1);
  private readonly expiries = new DeadlineQueue(expiryResolutionMs);
  /** By actor, then shard, then tenant. */
  private readonly tables = new Map<Actor, Map<string, Map<string, Table>>>();
  private rowCount = 0;

  /** Rows in memory, expired ones that have not been swept included. */
  get size(): number {
    return this.rowCount;
  }

  /** When a sweep will next have something to free. */
  get nextExpiryAt(): number {
    return this.expiries.nextAt ?? Number.POSITIVE_INFINITY;
  }

  find(actor: Actor, tenant: string, shard: string): Table | undefined {
    return this.tables.get(actor)?.get(shard)?.get(tenant);
  }

  /** A tenant's tables of one actor, in every shard that has any. */
  tablesOf(actor: Actor, tenant: string): Table[] {
    return [...(this.tables.get(actor)?.values() ?? [])].flatMap((tenants) => tenants.get(tenant) ?? []);
  }

  open(actor: Actor, tenant: string, shard: string): Table {
    const found = this.find(actor, tenant, shard);
    if (found !== undefined) return found;
    const table = new Table(actor, tenant, shard);
    const shards = this.tables.get(actor) ?? new Map<string, Map<string, Table>>();
    const tenants = shards.get(shard) ?? new Map<string, Table>();
    this.tables.set(actor, shards.set(shard, tenants.set(tenant, table)));
    return table;
  }

  /** Sets or removes a row, and returns the one that it replaces. If it throws, nothing has changed. */
  put(table: Table, key: string, row: Row | undefined): Row | undefined {
    assertTime(row?.expiresAt, table.actor, "expiry");
    const timer = timerOf(table, row);
    assertTime(timer?.at, table.actor, "timer");
    const oldTimer = table.actor.timer && timerOf(table, table.rows.get(key));
    const old = table.put(key, row);
    this.rowCount += Number(row !== undefined) - Number(old !== undefined);
    this.expiries.move(table, key, old?.expiresAt, row?.expiresAt);
    if (oldTimer !== timer && !isDeepStrictEqual(oldTimer, timer)) {
      // In two steps: the old timer may have been taken, and the new one be due at the same moment.
      this.timers.move(table, key, oldTimer?.at, undefined);
      this.timers.move(table, key, undefined, timer?.at);
    }
    return old;
  }

  /** Frees up to `most` expired rows, and says whether there may be more. */
  sweep(now: number, maxRows: number): boolean {
    if (this.nextExpiryAt > now) return false;
    const due = this.expiries.takeDue(now, maxRows);
    for (const { table, key } of due) {
      this.put(table, key, undefined);
      this.closeIfEmpty(table);
    }
    return due.length === maxRows;
  }

  /** A caller chooses the tenant, so a table that holds nothing must not outlast its command. */
  closeIfEmpty(table: Table): void {
    if (table.rows.size === 0 && table.status === table.actor.lifecycle.initial) this.close(table);
  }

  /** Forgets the state that a restored backup cannot vouch for. */
  voidOneTimeValues(): void {
    for (const table of [...this.all()].filter(({ actor }) => actor.voidOnRestore)) {
      for (const key of table.rows.keys()) this.put(table, key, undefined);
      this.close(table);
    }
  }

  /**
   * Prepares for time to be set back: removes what had expired by `expiredUpTo`, so that it stays expired. With
   * `voids` it also removes the states that a wrong time would make unsafe. An actor's `onClockReset` overrides both.
   */
  resetTime(expiredUpTo: number, discardUnsafe: boolean): void {
    for (const table of [...this.all()]) {
      const { actor } = table;
      for (const [key, row] of table.rows) {
        const rule = actor.onClockReset?.(isolateLazily(actor, row.value));
        const isDiscarded = discardUnsafe && (rule === "discard" || actor.voidOnRestore);
        if (rule !== "restore" && (isDiscarded || !isLive(row, expiredUpTo))) this.put(table, key, undefined);
      }
      this.closeIfEmpty(table);
    }
  }

  /** Costs one pointer copy for each row: a few milliseconds for a million. */
  snapshot(): TableSnapshot[] {
    return Array.from(this.all(), ({ actor, tenant, shard, status, rows }) => ({
      actor,
      tenant,
      shard,
      status,
      rows: [...rows.values()],
    }));
  }

  private close({ actor, shard, tenant }: Table): void {
    this.tables.get(actor)?.get(shard)?.delete(tenant);
  }

  private *all(): Generator<Table> {
    for (const shards of this.tables.values()) for (const tenants of shards.values()) yield* tenants.values();
  }
}

function timerOf({ actor }: Table, row: Row | undefined): Timer | undefined {
  const timer = row && actor.timer?.(isolateLazily(actor, row.value));
  // A command that meets an asynchronous timer fails. Here it may be an old log that does, which must load.
  return discardIfPromise(timer) ? undefined : timer;
}

/** The timer of a live key, if its time has come. */
export function dueTimer(table: Table, key: string, now: number): Timer | undefined {
  const row = table.rows.get(key);
  const timer = isLive(row, now) ? timerOf(table, row) : undefined;
  return timer !== undefined && timer.at <= now ? timer : undefined;
}

function assertTime(time: number | undefined, actor: Actor, what: string): void {
  if (time === undefined || Number.isFinite(time)) return;
  throw new LatchlogError(
    "invalid_definition",
    `${actor.name}'s ${what} is ${time}; give a time, or undefined`,
  );
}
