import type { Observable } from "rxjs";
import { ignore, LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { checkTimeout } from "../base/schemas.js";
import type { Freshness, Projection, Reads } from "../model/projection.js";
import { disconnectedError } from "../nats/jetstream.js";
import type { Connection } from "../protocol/connection.js";
import { text } from "../protocol/envelope.js";
import { Follower, type FollowerStatus } from "./follower.js";
import type { Change } from "./projector.js";
import type { Replica } from "./replica.js";

export interface FollowSettings {
  /** The tenant to follow. Default: the client's tenant. */
  readonly tenant?: string | undefined;
  readonly allTenants?: boolean | undefined;
  /**
   * How long the follower may answer reads after it last confirmed that it was up to date. Default: 15,000, which
   * is longer than a NATS election.
   */
  readonly maxStalenessMs?: number | undefined;
  /**
   * Keeps answering reads even when the follower may be out of date. `until: "everywhere"` does not wait for such a
   * follower.
   */
  readonly serveStale?: boolean | undefined;
}

/** The members that every follower has, in addition to its projection's read functions. */
export interface FollowerControls {
  /** Emits each new event of the projection's actors, once the event's whole commit is visible to reads. */
  readonly changes: Observable<Change>;
  /** Emits the current status on subscription, and then each new status. */
  readonly status: Observable<FollowerStatus>;
  isFresh(): boolean;
  /** Resolves once this follower has applied the commit at `position`. The position may come from any process. */
  waitFor(position: string, options?: { timeoutMs?: number }): Promise<void>;
  /** Resolves once this follower has applied everything that was committed before the call. */
  catchUp(): Promise<void>;
  /** Builds a new copy of the read model, and then switches to it atomically. `fromLog` ignores the snapshots. */
  rebuild(options?: { fromLog?: boolean }): Promise<void>;
  close(): Promise<void>;
}

/** Receives each read model that the follower answers from. It is closed when the follower is closed. */
export interface ModelObserver {
  onModel(model: unknown): void;
  close(): Promise<void>;
}

export type Following<R extends Reads> = R & FollowerControls;

/** Starts a follower of a projection, and resolves once the follower has caught up with the log. */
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
 * Wraps the projection's read functions, so that each call uses the current replica and has a freshness check.
 *
 * A read that calls `isFresh` is trusted to handle a stale model itself, as `verify` does. Any other read throws
 * `stale` when the model is stale. A projection that forgets to check is therefore still safe.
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
      // A request is waiting for this read, so do not wait for the connection to return.
      catchUp: () =>
        follower.spec.js.disconnectedAt === undefined
          ? follower.catchUp()
          : Promise.reject(disconnectedError()),
      now: () => follower.connection.now(),
    };
    observer?.onModel(boundReplica.projector.model);
    return projection.reads(boundReplica.projector.model, freshness);
  }

  /** Checks an asynchronous read when it finishes. If the replica was replaced meanwhile, the read is repeated. */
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
