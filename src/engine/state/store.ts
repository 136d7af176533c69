import { isDeepStrictEqual } from "node:util";
import { LatchlogError } from "../base/errors.js";
import type { Actor, Timer } from "../model/types.js";
import { isolateLazily } from "../model/user-code/isolate.js";
import { discardIfPromise } from "../model/user-code/synchronous.js";
import { DeadlineQueue } from "./deadline-queue.js";
import { isLive, type Row, Table } from "./table.js";

/** A table's contents at one instant. It can share row objects with the live table, because rows are immutable. */
export interface TableSnapshot {
  readonly actor: Actor;
  readonly tenant: string;
  readonly shard: string;
  readonly status: string;
  readonly rows: readonly Row[];
}

const expiryResolutionMs = 1000;

/** One partition's in-memory state: its tables, and the queues of their expiries and timers. */
export class Store {
  readonly timers = new DeadlineQueue(1);
  private readonly expiries = new DeadlineQueue(expiryResolutionMs);
  /** The tables, keyed by actor, then shard, then tenant. */
  private readonly tables = new Map<Actor, Map<string, Map<string, Table>>>();
  private rowCount = 0;

  /** The number of rows in memory, including expired rows that have not yet been swept. */
  get size(): number {
    return this.rowCount;
  }

  /** The earliest time at which `sweep` will have a row to remove. */
  get nextExpiryAt(): number {
    return this.expiries.nextAt ?? Number.POSITIVE_INFINITY;
  }

  find(actor: Actor, tenant: string, shard: string): Table | undefined {
    return this.tables.get(actor)?.get(shard)?.get(tenant);
  }

  /** Returns a tenant's tables for one actor, from all shards. */
  tablesOf(actor: Actor, tenant: string): Table[] {
    return [...(this.tables.get(actor)?.values() ?? [])].flatMap((tenants) => tenants.get(tenant) ?? []);
  }

  /** Returns a table, and creates it if it does not exist. */
  open(actor: Actor, tenant: string, shard: string): Table {
    const found = this.find(actor, tenant, shard);
    if (found !== undefined) return found;
    const table = new Table(actor, tenant, shard);
    const shards = this.tables.get(actor) ?? new Map<string, Map<string, Table>>();
    const tenants = shards.get(shard) ?? new Map<string, Table>();
    this.tables.set(actor, shards.set(shard, tenants.set(tenant, table)));
    return table;
  }

  /** Sets or removes a row, and returns the previous row. If it throws, nothing has changed. */
  put(table: Table, key: string, row: Row | undefined): Row | undefined {
    assertTime(row?.expiresAt, table.actor, "expiry");
    const timer = timerOf(table, row);
    assertTime(timer?.at, table.actor, "timer");
    const oldTimer = table.actor.timer && timerOf(table, table.rows.get(key));
    const old = table.put(key, row);
    this.rowCount += Number(row !== undefined) - Number(old !== undefined);
    this.expiries.move(table, key, old?.expiresAt, row?.expiresAt);
    if (oldTimer !== timer && !isDeepStrictEqual(oldTimer, timer)) {
      // Remove and add in separate calls. The old timer may already have left the queue, and a single `move`
      // would not queue the new timer if both have the same time.
      this.timers.move(table, key, oldTimer?.at, undefined);
      this.timers.move(table, key, undefined, timer?.at);
    }
    return old;
  }

  /** Removes up to `maxRows` expired rows, and returns whether more may remain. */
  sweep(now: number, maxRows: number): boolean {
    if (this.nextExpiryAt > now) return false;
    const due = this.expiries.takeDue(now, maxRows);
    for (const { table, key } of due) {
      this.put(table, key, undefined);
      this.closeIfEmpty(table);
    }
    return due.length === maxRows;
  }

  /**
   * Removes a table that holds no state. Callers choose tenant names, so keeping empty tables would let them use
   * unlimited memory.
   */
  closeIfEmpty(table: Table): void {
    if (table.rows.size === 0 && table.status === table.actor.lifecycle.initial) this.close(table);
  }

  /** Removes the state of every actor that sets `voidOnRestore`. It is called after a backup is restored. */
  voidOneTimeValues(): void {
    for (const table of [...this.all()].filter(({ actor }) => actor.voidOnRestore)) {
      for (const key of table.rows.keys()) this.put(table, key, undefined);
      this.close(table);
    }
  }

  /**
   * Prepares the state for a clock reset. It removes the rows that had expired by `expiredUpTo`, so that they
   * stay expired after time goes back. With `discardUnsafe`, it also removes the rows that a wrong time makes
   * unsafe: those of `voidOnRestore` actors, and those for which `onClockReset` returns `discard`. A row for
   * which `onClockReset` returns `restore` is always kept.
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

  /**
   * Takes a snapshot of every table. It copies one pointer per row, which takes a few milliseconds for a million
   * rows.
   */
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
  // Ignore an asynchronous timer instead of throwing, because this also runs during replay, and an old log must
  // load. For a new command, `evolve` has already rejected such a timer.
  return discardIfPromise(timer) ? undefined : timer;
}

/** Returns a key's timer if it is due and the key has not expired. */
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
