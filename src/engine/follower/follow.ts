import type { Observable } from "rxjs";
import { ignore, LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { checkTimeout } from "../base/schemas.js";
import type { Freshness, Projection, Reads } from "../model/projection.js";
import type { Connection } from "../protocol/connection.js";
import { text } from "../protocol/envelope.js";
import { Follower, type FollowerStatus } from "./follower.js";
import type { Change } from "./projector.js";
import type { Replica } from "./replica.js";

export interface FollowSettings {
  /** Default: the client's. */
  readonly tenant?: string | undefined;
  readonly allTenants?: boolean | undefined;
  /** How long reads may go on after the log was last confirmed. Default: 15,000, which outlasts a NATS election. */
  readonly maxStalenessMs?: number | undefined;
  /** Go on answering when out of touch. `until: "everywhere"` then does not wait for this follower. */
  readonly serveStale?: boolean | undefined;
}

/** What every follower has, beside its projection's reads. */
export interface FollowerControls {
  /** Each event of the projection's actors, once its whole commit can be read. */
  readonly changes: Observable<Change>;
  /** The current status at once, and then each new one. */
  readonly status: Observable<FollowerStatus>;
  isFresh(): boolean;
  /** Resolves once the commit at a reply's position, from any process, has been applied here. */
  waitFor(position: string, options?: { timeoutMs?: number }): Promise<void>;
  /** Resolves once all that was committed before the call has been applied here. */
  catchUp(): Promise<void>;
  /** Builds a new copy beside this one, and swaps it in whole. `fromLog` passes over the snapshots. */
  rebuild(options?: { fromLog?: boolean }): Promise<void>;
  close(): Promise<void>;
}

/** Is given each model that the follower serves from, and is closed with the follower. */
export interface ModelObserver {
  onModel(model: unknown): void;
  close(): Promise<void>;
}

export type Following<R extends Reads> = R & FollowerControls;

export function follow<R extends Reads>(
  connection: Connection,
  projection: Projection<R>,
  options: FollowSettings,
  defaultTenant: string,
  observer?: ModelObserver,
): Promise<Following<R>>;
export async function follow(
  connection: Connection,
  projection: Projection,
  options: FollowSettings,
  defaultTenant: string,
  observer?: ModelObserver,
): Promise<FollowerControls> {
  const { allTenants = false, maxStalenessMs = 15_000, serveStale = false } = options;
  if (
    !Number.isInteger(maxStalenessMs) ||
    maxStalenessMs < limits.minStalenessMs ||
    maxStalenessMs > limits.maxStalenessMs
  ) {
    const range = `${limits.minStalenessMs} to ${limits.maxStalenessMs}`;
    throw new LatchlogError("invalid_option", `maxStalenessMs: expected a whole number from ${range}`);
  }
  if (allTenants && options.tenant !== undefined) {
    throw new LatchlogError("invalid_option", "give tenant or allTenants, not both");
  }
  const tenant = allTenants
    ? undefined
    : (text(options.tenant, "tenant", limits.tenantChars) ?? defaultTenant);
  const follower = await Follower.start(connection, {
    js: connection.js,
    projection,
    tenant,
    maxStalenessMs,
    serveStale,
  });
  const controls = controlsOf(follower, observer);
  try {
    return Object.assign(guardedReads(follower, controls, observer), controls);
  } catch (error) {
    await controls.close();
    throw error;
  }
}

function controlsOf(follower: Follower, observer: ModelObserver | undefined): FollowerControls {
  let closed: Promise<unknown> | undefined;
  return {
    changes: follower.changes.asObservable(),
    status: follower.status.asObservable(),
    isFresh: () => follower.isFresh(),
    waitFor: async (position, { timeoutMs = 10_000 } = {}) =>
      follower.waitFor(position, checkTimeout(timeoutMs)),
    catchUp: () => follower.catchUp(),
    rebuild: ({ fromLog = false } = {}) => follower.rebuild(!fromLog),
    async close() {
      closed ??= Promise.all([follower.close(), observer?.close()]);
      await closed;
    },
  };
}

/**
 * The projection's reads, on whichever replica is serving. A read that asks about freshness gives its own
 * answer for a stale model, as `verify` does. Any other throws `stale`: no projection is unsafe by omission.
 */
function guardedReads(
  follower: Follower,
  controls: FollowerControls,
  observer: ModelObserver | undefined,
): Reads {
  const { projection, tenant } = follower.spec;
  let checkedFreshness = false;
  let replica = follower.replica;

  function readsOf(boundReplica: Replica): Reads {
    const freshness: Freshness = {
      tenant,
      isFresh() {
        checkedFreshness = true;
        return follower.replica === boundReplica && follower.isFresh();
      },
      assertFresh() {
        if (!freshness.isFresh()) throw follower.staleError();
      },
      catchUp: () => follower.catchUp(),
      now: () => follower.connection.now(),
    };
    observer?.onModel(boundReplica.projector.model);
    return projection.reads(boundReplica.projector.model, freshness);
  }

  /** A read that waits may outlive its replica, and is then made again on the heir. */
  async function guardAsyncRead(answer: Promise<unknown>, readAgain: () => unknown): Promise<unknown> {
    const [boundReplica, hadCheckedFreshness] = [replica, checkedFreshness];
    await answer.catch(ignore);
    if (follower.replica !== boundReplica) return readAgain();
    if (!hadCheckedFreshness && !follower.isFresh()) throw follower.staleError();
    return answer;
  }

  let reads = readsOf(replica);
  const guarded: Reads = {};
  for (const name of Object.keys(reads)) {
    if (name in controls || name === "then") {
      throw new LatchlogError("invalid_definition", `${projection.name} cannot name a read "${name}"`);
    }
    const read = (...args: never[]): unknown => {
      if (follower.replica !== replica) [replica, reads] = [follower.replica, readsOf(follower.replica)];
      checkedFreshness = false;
      const answer = reads[name]?.(...args);
      if (answer instanceof Promise) return guardAsyncRead(answer, () => read(...args));
      if (!checkedFreshness && !follower.isFresh()) throw follower.staleError();
      return answer;
    };
    guarded[name] = read;
  }
  return guarded;
}
