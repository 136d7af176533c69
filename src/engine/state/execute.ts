import { BrokenRuleError, LatchlogError } from "../base/errors.js";
import { asStored, assertPlainJson } from "../base/json.js";
import { limits } from "../base/limits.js";
import { parseOrThrow } from "../base/schemas.js";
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

/** What came of a command. With no `entry`, nothing changed and nothing is to be stored. */
export interface Outcome {
  readonly error: Refusal | undefined;
  readonly result: object | undefined;
  readonly entry:
    | { readonly json: string; readonly bytes: number; readonly events: readonly StoredEvent[] }
    | undefined;
}

/**
 * Decides one command and applies its events: all of them, or none. It throws if the actor's own
 * code is at fault, and then too nothing has changed.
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
    return command.auditUnknownKeys ? record(routed, notFound) : unrecorded(notFound.error);
  }
  if (state !== undefined && command.kind === "create") {
    return record(routed, refuse("already_exists", `this ${actor.name} exists already`));
  }

  const decision = command.decide(state, routed.input, context);
  assertDecision(decision, routed);
  if (isRead(command)) {
    return decision.ok
      ? { error: undefined, result: decision.result, entry: undefined }
      : unrecorded(decision.error);
  }

  // A refusal with events or audit attributes is always an entry.
  const isBare = decision.events.length === 0 && decision.audit === undefined;
  if (!decision.ok && isBare && actor.unaudited.includes(decision.error.code)) {
    return unrecorded(decision.error);
  }

  const events = decision.events.map((event) => toStoredEvent(execution, context, routed, event));
  const outcome = record(routed, decision, events);
  if (outcome.entry === undefined) return outcome;
  const refusal = applyAtomically(execution, routed, events, now);
  return refusal ?? outcome;
}

/** Makes the audit entry of a decision. */
export function record(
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
  return unrecorded({
    code: "too_large",
    message: `the command's events and result take ${bytes} bytes; the limit is ${limits.entryBytes}`,
  });
}

/** A refusal that leaves no entry, so that a retry is judged afresh. */
export function unrecorded(error: Refusal): Outcome {
  return { error, result: undefined, entry: undefined };
}

export function assertDecision(decision: Decision | undefined, { actor, commandName }: RoutedCommand): void {
  if (discardIfPromise(decision) || decision?.events === undefined) {
    throw new BrokenRuleError(
      `${actor.name}.${commandName} must return accept() or refuse(), at once; what is asynchronous goes in prepare`,
    );
  }
  assertPlainJson(decision.ok ? decision.result : decision.error, "a result");
}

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
  const data = parseOrThrow(versions.schema, event.data, event.type, "invalid_definition");
  assertPlainJson(data, event.type);
  const key = context.keyWithinShard(actor, event.key);
  return {
    type: event.type,
    v: versions.upcasters.length + 1,
    // Replay sees the JSON, so state is built from it now too: spreading an undefined field would differ.
    // A pure actor keeps the data as it is, so it gets a copy of what a user's handler made.
    data: asStored(isPure(actor) ? isolate(routed.actor, data) : data),
    actor: actor === routed.actor ? undefined : actor.name,
    key: key === routed.address.key ? undefined : key,
  };
}

/**
 * Applies the events, or says why not. Indexes and bounds are checked at the end, so one command may
 * move a value from one key to another.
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
    if (index !== undefined) return record(routed, refuse("conflict", `another ${name} has this ${index}`));
    if (old === undefined && exceedsKeyQuota(store, table)) {
      const message = `this tenant has ${mostKeys} keys of ${name} in this partition, which is the limit`;
      return unrecorded({ code: "too_many_keys", message });
    }
  }
  return undefined;
}

/** Memory is what is bounded, so an expired key counts until the sweep frees it, within a second. */
function exceedsKeyQuota(store: Store, { actor, tenant }: Table): boolean {
  if (actor.mostKeys === undefined) return false;
  return store.tablesOf(actor, tenant).reduce((keys, { rows }) => keys + rows.size, 0) > actor.mostKeys;
}
