import { hasCode, LatchlogError, messageOf, quote } from "../base/errors.js";
import type { Registry } from "../model/registry.js";
import { evolve } from "../state/evolve.js";
import { Store } from "../state/store.js";
import { type Commit, clockResetAt, type Head } from "./commit.js";
import type { PartitionLog } from "./partition-log.js";
import { readSnapshot, type StoredSnapshot } from "./snapshot.js";

/** Builds a partition's state from a snapshot. */
export async function loadStore(
  log: PartitionLog,
  registry: Registry,
  snapshot: StoredSnapshot,
): Promise<Store> {
  const store = new Store();
  await readSnapshot(log, snapshot, ({ actor: name, tenant, shard, status }) => {
    const actor = registry.actors.get(name);
    if (actor === undefined) throw missingActorError(log, snapshot.ref.at, name);
    const table = store.open(actor, tenant, shard);
    table.status = status;
    return { actor, put: (row) => store.put(table, row.key, row) };
  }).catch((cause: unknown) => {
    // Any error other than a `LatchlogError` comes from an actor's own code, which failed on a stored state.
    throw cause instanceof LatchlogError ? cause : replayError(log, snapshot.ref.at, messageOf(cause), cause);
  });
  return store;
}

/**
 * Applies a commit to a partition's state. `previous` is the commit before it. Rows that have not expired by `now`
 * are kept even if the commit's time is later, because the writer's clock may have been ahead.
 */
export function replay(
  store: Store,
  registry: Registry,
  log: PartitionLog,
  commit: Commit,
  previous: Head,
  now = commit.time,
): void {
  // A change of log identity marks a restore.
  if (commit.log !== previous.log) store.voidOneTimeValues();
  const reset = clockResetAt(commit);
  if (reset?.expiredUpTo !== undefined) store.resetTime(reset.expiredUpTo, reset.voidedAt === reset.counter);
  // An empty commit expires no rows, so that a clock reset can undo its time without affecting the state.
  if (commit.entries.length === 0) return;
  try {
    for (const entry of commit.entries) evolve(store, registry, entry, entry.events, commit.time);
  } catch (cause) {
    if (hasCode(cause, "unknown_actor")) {
      const named = commit.entries.flatMap(({ actor, events }) =>
        events.map((event) => event.actor ?? actor),
      );
      const missing = named.find((name) => !registry.actors.has(name));
      if (missing !== undefined) throw missingActorError(log, commit, missing);
    }
    throw replayError(log, commit, messageOf(cause), cause);
  }
  store.sweep(Math.min(commit.time, now), Number.POSITIVE_INFINITY);
}

function missingActorError(log: PartitionLog, at: Head, name: string): LatchlogError {
  return replayError(
    log,
    at,
    `this host lacks the actor ${quote(name)}; upgrade it, or give it the others' actors`,
  );
}

function replayError(log: PartitionLog, { counter }: Head, reason: string, cause?: unknown): LatchlogError {
  return new LatchlogError("replay_failed", `cannot replay ${log.positionOf(counter)}: ${reason}`, { cause });
}
