// The steps that take one command from its arrival at a partition to its outcome.

import { quote } from "../../base/errors.js";
import { limits } from "../../base/limits.js";
import { isRead } from "../../model/command.js";
import { refuse } from "../../model/decision.js";
import { type Failure, failure } from "../../protocol/messages.js";
import type { ExecutionContext, RoutedCommand } from "../../state/context.js";
import { execute, type Outcome, outcomeWithEntry, outcomeWithoutEntry } from "../../state/execute.js";
import { countRejection, type HostContext } from "../context.js";
import { rejectInternal } from "../ingress/admit.js";
import type { PendingCommand } from "../ingress/pending-command.js";
import { type DedupTable, deduplicatedUntil, type Fingerprint, fingerprintOf } from "./dedup-table.js";
import type { RemoteLookup, ShardResolver } from "./shard-resolver.js";

/**
 * The command has an outcome, and any events have been applied in memory. If the outcome has an entry, it is ready
 * to be committed.
 */
export interface Decided {
  readonly kind: "decided";
  /** The command with its final address. */
  readonly routed: RoutedCommand;
  readonly fingerprint: Fingerprint;
  readonly outcome: Outcome;
}

/** The command is answered with an error, and gets no log entry. */
interface Rejected {
  readonly kind: "rejected";
  readonly failure: Failure;
}

/** The partition cannot decide the command at the moment. A direct command gets the error, and a queued one waits. */
export interface Blocked {
  readonly kind: "blocked";
  readonly failure: Failure;
}

/** The command needs its prepare step, or a look-up in other partitions. It is processed again afterwards. */
export interface Deferred {
  readonly kind: "deferred";
  readonly routed: RoutedCommand;
  readonly step: "prepare" | RemoteLookup;
}

export type Step =
  | Decided
  | Rejected
  | Blocked
  | Deferred
  /** The commit at this stream sequence already holds the command's entry. */
  | { readonly kind: "duplicate"; readonly seq: number }
  /** An earlier command in this batch was the same command. */
  | { readonly kind: "duplicateInBatch"; readonly first: Decided };

/** What the steps need to know about the partition, and about the batch that is being built. */
export interface BatchState {
  readonly context: HostContext;
  readonly execution: ExecutionContext;
  readonly shardResolver: ShardResolver;
  readonly dedupTable: DedupTable;
  /** The time of the batch's commit. Every command in the batch is decided at this instant. */
  readonly now: number;
  /** The time against which IDs in the deduplication table are checked for expiry. */
  readonly dedupTime: number;
  /** The commands that have an entry in this batch so far. */
  readonly logged: ReadonlyMap<Fingerprint, Decided>;
  /** How many more IDs the deduplication table can take, and how many of those it can keep for 24 hours. */
  readonly idsLeft: number;
  readonly dayIdsLeft: number;
  /** Whether the partition has consumed this queued command before. */
  isRedelivery(pending: PendingCommand): boolean;
}

/** Takes one command through every step, in order. The first step that has a result ends it. */
export function processCommand(batch: BatchState, pending: PendingCommand, sent: RoutedCommand): Step {
  // 1. Deduplicate. The caller and the command's ID together are the idempotency key.
  const fingerprint = fingerprintOf(batch.context.keys.commandIds, sent.caller, sent.id);
  const duplicate = deduplicate(batch, pending, sent, fingerprint);
  if (duplicate !== undefined) return duplicate;

  // 2. Look up the caller's grants.
  const isAuthorized = authorize(batch.context, sent);
  if (isAuthorized === undefined)
    return blocked(sent, "unavailable", "this host's copy of the grants is stale");

  // 3. Check that the deduplication table can remember the ID for as long as it has to. This applies to
  // unauthorised commands too, because step 4 logs them. Drop their `remember: "24h"` option, so that a caller with
  // no grant cannot use up the quota of 24-hour IDs.
  const checked = isAuthorized ? sent : { ...sent, remember: undefined };
  const cannotRemember = checkCanRememberId(batch, checked);
  if (cannotRemember !== undefined) return cannotRemember;

  // 4. Refuse an unauthorised command. The refusal is an entry in the audit log.
  if (!isAuthorized) return { kind: "decided", routed: checked, fingerprint, outcome: forbidden(checked) };

  // 5. Find the shard that has the command's key, and run the command's prepare step if it has one.
  const ready = resolveAndPrepare(batch, pending, checked);
  if (ready.kind !== "ready") return ready;
  const { routed } = ready;

  // 6. Refuse a command whose deadline has passed.
  const late = checkDeadline(batch, routed);
  if (late !== undefined) return { kind: "decided", routed, fingerprint, outcome: late };

  // 7. Execute: the actor decides, and its events are applied to the state in memory.
  const { preparation } = pending;
  if (preparation?.kind === "failed") return { kind: "rejected", failure: preparation.failure };
  try {
    const outcome = execute(batch.execution, routed, batch.now, preparation?.value);
    return { kind: "decided", routed, fingerprint, outcome };
  } catch (error) {
    return { kind: "rejected", failure: rejectInternal(batch.context, routed.id, error, routed) };
  }
}

/** The asynchronous step that `processCommand` would ask for now, if any. This function changes nothing. */
export function nextAsyncStep(
  batch: BatchState,
  pending: PendingCommand,
  sent: RoutedCommand,
): Deferred | undefined {
  if (pending.reply || batch.isRedelivery(pending) || !authorize(batch.context, sent)) return undefined;
  const step = resolveAndPrepare(batch, pending, sent);
  if (step.kind !== "deferred") return undefined;
  const fingerprint = fingerprintOf(batch.context.keys.commandIds, sent.caller, sent.id);
  return deduplicate(batch, pending, sent, fingerprint) === undefined ? step : undefined;
}

function deduplicate(
  batch: BatchState,
  pending: PendingCommand,
  { id, digest }: RoutedCommand,
  fingerprint: Fingerprint,
): Step | undefined {
  const first = batch.logged.get(fingerprint);
  if (first !== undefined) {
    return first.routed.digest === digest
      ? { kind: "duplicateInBatch", first }
      : { kind: "rejected", failure: idReused(id) };
  }
  const seq = batch.dedupTable.find(fingerprint, batch.dedupTime);
  if (seq !== undefined) return { kind: "duplicate", seq };
  // The table does not have IDs that have expired or were never logged. So also check the queue's cursors, which
  // show whether this queued command was consumed before.
  if (!batch.isRedelivery(pending)) return undefined;
  const problem = "it was decided before, and its outcome is not kept; send it again";
  return { kind: "rejected", failure: failure(id, "unavailable", problem) };
}

export function idReused(id: string): Failure {
  return failure(id, "id_reused", "id: this caller has used it for a different request");
}

/** Returns undefined while the grants are stale. Callers whose names begin with an underscore are the hosts. */
function authorize(
  context: HostContext,
  { caller, actor, commandName, address }: RoutedCommand,
): boolean | undefined {
  return caller.startsWith("_") || context.authorize(caller, address.tenant, actor.name, commandName);
}

function forbidden(routed: RoutedCommand): Outcome {
  const { caller, actor, commandName, address } = routed;
  const what = `${actor.name}.${commandName} in the tenant ${quote(address.tenant)}`;
  return outcomeWithEntry(routed, refuse("forbidden", `${caller} has no grant for ${what}`));
}

function checkCanRememberId(batch: BatchState, routed: RoutedCommand): Blocked | Rejected | undefined {
  const { id, command, deadline, remember } = routed;
  const rejected = (code: string, message: string): Rejected => {
    countRejection(batch.context, code);
    return { kind: "rejected", failure: failure(id, code, message) };
  };
  if (batch.idsLeft <= 0 && !isRead(command)) {
    return blocked(
      routed,
      "overloaded",
      `this partition remembers ${limits.rememberedIds} command IDs already`,
    );
  }
  // An ID is remembered until its deadline has passed, so the deadline may not be far away.
  if (deadline !== undefined && deadline > batch.now + limits.deadlineMs + limits.clockSkewMs) {
    return rejected(
      "invalid_request",
      `deadline: over ${limits.deadlineMs} ms away; leave it out to set none`,
    );
  }
  if (remember && batch.dayIdsLeft <= 0) {
    return rejected(
      "quota_exceeded",
      `remember: this partition keeps ${limits.rememberedDayIds} IDs for a day`,
    );
  }
  return undefined;
}

function resolveAndPrepare(
  { shardResolver, now }: BatchState,
  pending: PendingCommand,
  sent: RoutedCommand,
): { readonly kind: "ready"; readonly routed: RoutedCommand } | Rejected | Deferred {
  const { deadline = now } = sent;
  const isLate = deadline < now;
  // Skip the shard look-up for a late read, and for a late write whose ID no longer has to be remembered. Step 6
  // refuses both. Any other late write is looked up, because another partition may have applied an earlier copy and
  // can return that outcome.
  if (isLate && (isRead(sent.command) || deduplicatedUntil(sent, deadline) < now)) {
    return { kind: "ready", routed: sent };
  }
  const resolution = shardResolver.resolve(pending, sent, now);
  if (resolution.kind === "remote") return { kind: "deferred", routed: sent, step: resolution.lookUp };
  if (resolution.kind === "rejected") return resolution;
  const { routed } = resolution;
  const mustPrepare = !isLate && routed.command.prepare !== undefined && pending.preparation === undefined;
  return mustPrepare ? { kind: "deferred", routed, step: "prepare" } : resolution;
}

/** A late write is logged as a refusal. A late read is not, because reads are never logged. */
function checkDeadline({ now }: BatchState, routed: RoutedCommand): Outcome | undefined {
  const { deadline = now } = routed;
  if (deadline >= now) return undefined;
  const refusal = refuse(
    "deadline_exceeded",
    `the deadline passed ${now - deadline} ms ago, so this attempt changed nothing`,
  );
  return isRead(routed.command) ? outcomeWithoutEntry(refusal.error) : outcomeWithEntry(routed, refusal);
}

function blocked({ id }: RoutedCommand, code: string, message: string): Blocked {
  return { kind: "blocked", failure: failure(id, code, message) };
}
