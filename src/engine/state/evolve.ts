import { isDeepStrictEqual } from "node:util";
import { BrokenRuleError } from "../base/errors.js";
import { assertPlainJson } from "../base/json.js";
import type { Entry, StoredEvent } from "../model/entry.js";
import { expiryOf, nextState } from "../model/next-state.js";
import type { Registry } from "../model/registry.js";
import type { WritableRows } from "../model/rows.js";
import type { Actor, EventMetadata } from "../model/types.js";
import { copyOf } from "../model/user-code/copy.js";
import { isolateLazily, isPure } from "../model/user-code/isolate.js";
import { discardIfPromise, synchronous } from "../model/user-code/synchronous.js";
import type { Store } from "./store.js";
import { isLive, type Row, type Table } from "./table.js";

/**
 * The changes that one command has made, oldest first. Each record holds the old value of a row or of a table's
 * status, so that `undo` can restore it.
 */
export type UndoLog = (
  | { kind: "status"; table: Table; old: string }
  | { kind: "row"; table: Table; key: string; old: Row | undefined }
)[];

/** The tenant, shard, actor and key of a command. Its events apply there, unless they name another actor or key. */
type EventScope = Pick<Entry, "tenant" | "shard" | "actor" | "key">;

/** Sets a row, or deletes it if `row` is undefined. */
type WriteRow = (key: string, row: Row | undefined) => void;

/**
 * Applies one command's events to the store. New commands and log replay both use this function, so they always
 * produce the same state.
 *
 * For a new command, pass an `undoLog`. Each change is then recorded in it, and the states that users' actors
 * return are validated. For replay, omit `undoLog`. Replay skips the validation, because a committed log must
 * always load.
 */
export function evolve(
  store: Store,
  registry: Registry,
  scope: EventScope,
  events: readonly StoredEvent[],
  time: number,
  undoLog?: UndoLog,
): void {
  const isReplay = undoLog === undefined;
  for (const event of events) {
    const actor = registry.actor(event.actor ?? scope.actor);
    const table = store.open(actor, scope.tenant, scope.shard ?? "");
    undoLog?.push({ kind: "status", table, old: table.status });
    const data = actor.vocabulary.upcast(event.type, event.v, event.data);
    const at = { time, tenant: scope.tenant, key: event.key ?? scope.key ?? "" };
    const write: WriteRow = (key, row) => {
      if (!isReplay && row !== undefined && !isPure(actor)) assertStorable(actor, row);
      const old = store.put(table, key, row);
      undoLog?.push({ kind: "row", table, key, old });
    };
    if (actor.per === "shard") {
      table.status = actor.lifecycle.step(table.status, event.type);
      const get = (key: string): unknown => table.get(key, time);
      // A built-in ("pure") actor works directly on the stored rows. A user's actor gets copies.
      if (isPure(actor)) actor.evolve[event.type]?.(writableRows(table.status, get, write), data, at);
      else evolveOnCopies(table, event.type, data, at, write, isReplay);
    } else {
      const state = nextState(actor, table.get(at.key, time), event.type, data, at, isReplay);
      write(at.key, state && { key: at.key, value: state, expiresAt: expiryOf(actor, state) });
    }
    // During replay, remove an empty table at once. For a new command, `execute` removes it later, because a
    // rollback may need to put rows back in it.
    if (isReplay) store.closeIfEmpty(table);
  }
}

/** Rolls back the changes in an undo log, newest first. */
export function undo(store: Store, undoLog: UndoLog): void {
  for (const change of undoLog.toReversed()) {
    if (change.kind === "row") store.put(change.table, change.key, change.old);
    else change.table.status = change.old;
  }
}

/** Throws unless the row has a string key and a plain JSON value, and the actor's `timer` is synchronous. */
function assertStorable(actor: Actor, { key, value }: Row): void {
  if (typeof key !== "string") throw new BrokenRuleError(`${actor.name}'s rows must have strings as keys`);
  assertPlainJson(value, `${actor.name}'s state`);
  synchronous(actor.timer?.(isolateLazily(actor, value)), actor.name, "timer");
}

/**
 * Applies one event to a per-shard actor that a user wrote. The actor's `evolve` handler works on copies of the
 * rows. When it returns, every row that it set, deleted or modified is written to the table. The handler never
 * sees a stored row, so it cannot change one later through a reference that it kept.
 */
function evolveOnCopies(
  table: Table,
  type: string,
  data: unknown,
  at: EventMetadata,
  write: WriteRow,
  isReplay: boolean,
): void {
  const { actor, status } = table;
  const { time } = at;
  const copies = new Map<string, Row | undefined>();
  const written = new Set<string>();
  const setRow: WriteRow = (key, row) => {
    copies.set(key, row);
    written.add(key);
  };
  const get = (key: string): unknown => {
    if (!copies.has(key)) copies.set(key, copyOfRow(table.rows.get(key)));
    const row = copies.get(key);
    return isLive(row, time) ? row.value : undefined;
  };
  const returned = actor.evolve[type]?.(writableRows(status, get, setRow), copyOf(data), at);
  if (isReplay) discardIfPromise(returned);
  else synchronous(returned, actor.name, `handler of ${type}`);
  for (const [key, row] of copies) {
    if (written.has(key) || !isDeepStrictEqual(row, table.rows.get(key))) write(key, copyOfRow(row));
  }
}

function copyOfRow(row: Row | undefined): Row | undefined {
  return row && { key: row.key, value: copyOf(row.value), expiresAt: row.expiresAt };
}

function writableRows(status: string, get: (key: string) => unknown, write: WriteRow): WritableRows<unknown> {
  return {
    status,
    get,
    set: (key, value, expiresAt) => write(key, { key, value, expiresAt }),
    delete: (key) => write(key, undefined),
  };
}
