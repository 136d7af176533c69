import { BrokenRuleError, LatchlogError } from "../base/errors.js";
import { asStored, assertPlainJson } from "../base/json.js";
import { limits } from "../base/limits.js";
import { compiled, parseOrThrow } from "../base/schemas.js";
import { isRead } from "../model/command.js";
import { type Decision, type Refusal, refuse } from "../model/decision.js";
import type { Entry, StoredEvent } from "../model/entry.js";
import type { Event } from "../model/events.js";
import { isolate, isPure } from "../model/user-code/isolate.js";
import { discardIfPromise } from "../model/user-code/synchronous.js";
import { type ExecutionContext, type RoutedCommand, ShardContext } from "./context.js";
import { evolve, type UndoLog, undo } from "./evolve.js";
import type { Store } from "./store.js";
import type { Table } from "./table.js";

/** The result of executing a command. If `entry` is undefined, the state did not change and nothing is logged. */
export interface Outcome {
  readonly error: Refusal | undefined;
  readonly result: object | undefined;
  readonly entry:
    | { readonly json: string; readonly bytes: number; readonly events: readonly StoredEvent[] }
    | undefined;
}

/**
 * Executes one command against the partition's in-memory state. It loads the state, calls the command's `decide`
 * handler, builds the log entry and applies the events. The caller then commits the entry.
 *
 * Either all of the events are applied, or none is. If the actor's code throws or breaks a rule, this function
 * throws and leaves the state unchanged.
 */
export function execute(
  execution: ExecutionContext,
  routed: RoutedCommand,
  now: number,
  prepared: unknown,
): Outcome {
  const { actor, command } = routed;
  const context = new ShardContext(execution, routed, now, prepared);
  const state = context.ownState();
  if (state === undefined && (command.kind === "change" || command.kind === "query")) {
    const notFound = refuse("not_found", `no such ${actor.name}`);
    return command.auditUnknownKeys
      ? outcomeWithEntry(routed, notFound)
      : outcomeWithoutEntry(notFound.error);
  }
  if (state !== undefined && command.kind === "create") {
    return outcomeWithEntry(routed, refuse("already_exists", `this ${actor.name} exists already`));
  }

  const decision = command.decide(state, routed.input, context);
  assertDecision(decision, routed);
  if (isRead(command)) {
    return decision.ok
      ? { error: undefined, result: decision.result, entry: undefined }
      : outcomeWithoutEntry(decision.error);
  }

  // An actor can list refusal codes as `unaudited`, to keep those refusals out of the log. A refusal that has
  // events or audit attributes is logged even if its code is listed.
  const isBare = decision.events.length === 0 && decision.audit === undefined;
  if (!decision.ok && isBare && actor.unaudited.includes(decision.error.code)) {
    return outcomeWithoutEntry(decision.error);
  }

  const events = decision.events.map((event) => toStoredEvent(execution, context, routed, event));
  const outcome = outcomeWithEntry(routed, decision, events);
  // An entry that is too large is not logged, so its events must not be applied.
  if (outcome.entry === undefined) return outcome;
  const refusal = applyAtomically(execution, routed, events, now);
  return refusal ?? outcome;
}

/**
 * Returns a decision's outcome with its log entry. If the entry would exceed the size limit, it returns a
 * `too_large` error with no entry instead.
 */
export function outcomeWithEntry(
  routed: RoutedCommand,
  decision: Decision,
  events: readonly StoredEvent[] = [],
): Outcome {
  const { address, command } = routed;
  const error = decision.ok ? undefined : decision.error;
  const result = decision.ok ? decision.result : undefined;
  const entry: Entry = {
    id: routed.id,
    caller: routed.caller,
    tenant: address.tenant,
    actor: routed.actor.name,
    command: routed.commandName,
    key: address.key || undefined,
    shard: address.shard?.id,
    digest: routed.digest,
    deadline: routed.deadline,
    remember: routed.remember,
    correlationId: routed.correlationId,
    audit: decision.audit,
    error,
    result: command.secretResult ? undefined : result,
    events,
  };
  const json = JSON.stringify(entry);
  const bytes = Buffer.byteLength(json);
  if (bytes <= limits.entryBytes) return { error, result, entry: { json, bytes, events } };
  return outcomeWithoutEntry({
    code: "too_large",
    message: `the command's events and result take ${bytes} bytes; the limit is ${limits.entryBytes}`,
  });
}

/**
 * Returns a failed outcome that has no log entry. Only logged commands are deduplicated, so a retry of this
 * command is decided again.
 */
export function outcomeWithoutEntry(error: Refusal): Outcome {
  return { error, result: undefined, entry: undefined };
}

/** Throws unless a handler synchronously returned `accept()` or `refuse()`, with a plain JSON result or error. */
export function assertDecision(decision: Decision | undefined, { actor, commandName }: RoutedCommand): void {
  if (discardIfPromise(decision) || decision?.events === undefined) {
    throw new BrokenRuleError(
      `${actor.name}.${commandName} must return accept() or refuse(), at once; what is asynchronous goes in prepare`,
    );
  }
  assertPlainJson(decision.ok ? decision.result : decision.error, "a result");
}

/** Validates an event that a handler returned, and converts it to the form that the log stores. */
function toStoredEvent(
  execution: ExecutionContext,
  context: ShardContext,
  routed: RoutedCommand,
  event: Event,
): StoredEvent {
  const actor = execution.registry.actor(event.actor);
  const versions = actor.vocabulary.types.get(event.type);
  if (versions === undefined)
    throw new LatchlogError("invalid_definition", `${actor.name} has no ${event.type}`);
  const data = parseOrThrow(compiled(versions.schema), event.data, event.type, "invalid_definition");
  assertPlainJson(data, event.type);
  const key = context.keyWithinShard(actor, event.key);
  // A command of one actor (`routed.actor`) can emit an event for another (`actor`). User code must not keep a
  // reference into stored state, but a built-in ("pure") actor stores event data without copying it. So copy the
  // data when user code emits an event for a built-in actor.
  const unshared = isPure(actor) ? isolate(routed.actor, data) : data;
  return {
    type: event.type,
    v: versions.upcasters.length + 1,
    // Replay reads the data from JSON, which drops undefined fields. `asStored` makes the same changes now, so
    // that this command and its replay build the same state.
    data: asStored(unshared),
    actor: actor === routed.actor ? undefined : actor.name,
    key: key === routed.address.key ? undefined : key,
  };
}

/**
 * Applies a command's events, and returns undefined if that succeeds. If the new state violates a constraint, it
 * rolls the events back and returns a refusal.
 */
function applyAtomically(
  { store, registry }: ExecutionContext,
  routed: RoutedCommand,
  events: readonly StoredEvent[],
  now: number,
): Outcome | undefined {
  const { actor, address } = routed;
  const undoLog: UndoLog = [];
  const scope = { tenant: address.tenant, shard: address.shard?.id, actor: actor.name, key: address.key };
  try {
    evolve(store, registry, scope, events, now, undoLog);
    const refusal = checkConstraints(store, routed, undoLog, now);
    if (refusal !== undefined) undo(store, undoLog);
    return refusal;
  } catch (error) {
    undo(store, undoLog);
    throw error;
  } finally {
    for (const { table } of undoLog) store.closeIfEmpty(table);
  }
}

/**
 * Returns a refusal if a changed row violates a unique index or the actor's key quota. This check runs after all
 * of the events are applied, so one command can move a unique value from one key to another.
 */
function checkConstraints(
  store: Store,
  routed: RoutedCommand,
  undoLog: UndoLog,
  now: number,
): Outcome | undefined {
  for (const change of undoLog) {
    if (change.kind !== "row") continue;
    const { table, key, old } = change;
    const { name, mostKeys } = table.actor;
    const index = table.conflictOf(key, now);
    if (index !== undefined)
      return outcomeWithEntry(routed, refuse("conflict", `another ${name} has this ${index}`));
    if (old === undefined && exceedsKeyQuota(store, table)) {
      const message = `this tenant has ${mostKeys} keys of ${name} in this partition, which is the limit`;
      return outcomeWithoutEntry({ code: "too_many_keys", message });
    }
  }
  return undefined;
}

/**
 * Whether a tenant has more keys than the actor's `mostKeys` allows. The quota limits memory use, so an expired
 * key counts until it is removed from memory. That happens within a second of its expiry.
 */
function exceedsKeyQuota(store: Store, { actor, tenant }: Table): boolean {
  if (actor.mostKeys === undefined) return false;
  return store.tablesOf(actor, tenant).reduce((keys, { rows }) => keys + rows.size, 0) > actor.mostKeys;
}
