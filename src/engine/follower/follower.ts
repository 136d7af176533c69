import { BehaviorSubject, Subject } from "rxjs";
import { Condition } from "../base/condition.js";
import { asError, hasCode, ignore, LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import { systemRuntime } from "../base/system-runtime.js";
import { parsePosition } from "../log/position.js";
import type { Connection } from "../protocol/connection.js";
import { CommitAcker } from "./commit-acker.js";
import { FollowerLease, type LeaseTerms } from "./follower-lease.js";
import type { Change } from "./projector.js";
import type { Replica, ReplicaSpec } from "./replica.js";
import { buildReplica, swapReplica } from "./replica-swap.js";

export interface FollowerStatus {
  /** `stale` mends itself once it can. `stopped` needs a person: `error` says where and why. */
  readonly state: "live" | "stale" | "stopped" | "closed";
  /** Commits known to be stored but not yet applied. */
  readonly lag: number;
  /** When it last confirmed that it had everything, in milliseconds since 1970. */
  readonly confirmedAt: number;
  readonly rebuilding: boolean;
  /** How often the model has been replaced. */
  readonly rebuilds: number;
  readonly error: Error | undefined;
}

export type FollowerSpec = ReplicaSpec & LeaseTerms;

/** The log is not as it was left, and a new copy may find it whole. */
const fixedByRebuilding = ["log_gap", "log_replaced", "stream_missing", "stream_replaced"];
/** Enough to ride out a NATS election, which is a third of the default lease or more. */
const renewalsPerLease = 5;

/** Keeps a replica of a projection fresh, knows when it is not, and replaces it when it must. */
export class Follower {
  readonly changes = new Subject<Change>();
  readonly status: BehaviorSubject<FollowerStatus>;
  private readonly lease: FollowerLease;
  private readonly acker: CommitAcker | undefined;
  private phase: "running" | "stopped" | "closed" = "running";
  private error: Error | undefined;
  private rebuilding: Promise<void> | undefined;
  private rebuilds = 0;
  private nextCheck: Promise<void> | undefined;
  private lastCheck: Promise<void> = Promise.resolve();
  private readonly moved = new Condition(systemRuntime);
  /** Cuts short the wait for the next renewal. */
  private readonly alarm = new Condition(systemRuntime);
  private readonly onReconnect = (): void => this.alarm.notifyAll();

  private constructor(
    readonly connection: Connection,
    readonly spec: FollowerSpec,
    public replica: Replica,
  ) {
    this.lease = new FollowerLease(connection, spec, {
      progress: () => ({ log: this.replica.deployment.log, counters: this.replica.counters }),
      reachHead: () => this.reachHead(),
      renewSoon: () => this.alarm.notifyAll(),
      onLapse: () => this.publish(),
    });
    const hurry = (): void => void this.catchUp().catch(ignore);
    if (!spec.serveStale) this.acker = new CommitAcker(connection, this.lease.id, () => this.replica, hurry);
    this.status = new BehaviorSubject(this.describe());
    this.watch(replica);
    spec.js.onReconnect.add(this.onReconnect);
  }

  static async start(connection: Connection, spec: FollowerSpec): Promise<Follower> {
    const follower = new Follower(connection, spec, await buildReplica(spec, true));
    try {
      await follower.renew();
    } catch (error) {
      await follower.close();
      throw error;
    }
    void follower.keepFresh();
    return follower;
  }

  isFresh(): boolean {
    return this.phase === "running" && (this.spec.serveStale || this.lease.isHeld());
  }

  staleness(): LatchlogError {
    const { projection, maxStalenessMs } = this.spec;
    if (this.phase === "closed")
      return new LatchlogError("closed", `the follower of ${projection.name} is closed`);
    const since =
      this.phase === "stopped"
        ? "has stopped"
        : `has been out of touch with the log for over ${maxStalenessMs} ms`;
    const why = this.error ? `: ${this.error.message}` : "";
    return new LatchlogError("stale", `${projection.name} ${since}${why}`);
  }

  /** Callers share the next check, never one already sent, so a flood costs a bounded number of them. */
  catchUp(): Promise<void> {
    this.nextCheck ??= this.lastCheck.then(() => {
      this.nextCheck = undefined;
      const check = this.reachHead().then(ignore);
      this.lastCheck = Promise.allSettled([check, systemRuntime.sleep(1000 / limits.catchUpsPerSecond)]).then(
        ignore,
      );
      return check;
    });
    return this.nextCheck;
  }

  async waitFor(text: string, timeoutMs: number): Promise<void> {
    const { log, partition, counter } = parsePosition(text);
    const giveUpAt = performance.now() + timeoutMs;
    const hasIt = (): boolean => {
      const { deployment, cursors: tracks } = this.replica;
      if (this.phase !== "running") throw this.staleness();
      if (deployment.ancestors.includes(log)) {
        throw new LatchlogError("log_replaced", "position: it is from before the log was restored");
      }
      // A commit in another partition holds nothing that this projection reads.
      return log === deployment.log && (tracks.get(partition)?.applied.counter ?? counter) >= counter;
    };
    for (let waitMs = 50; performance.now() < giveUpAt; waitMs = 500) {
      if (await this.moved.until(hasIt, Math.min(waitMs, giveUpAt - performance.now()))) return;
      this.catchUp().catch(ignore);
    }
    const why = log === this.replica.deployment.log ? "" : ", which is from another log";
    throw new LatchlogError("timeout", `${this.spec.projection.name} has not reached ${text}${why}`);
  }

  async rebuild(useSnapshots: boolean): Promise<void> {
    // The one under way may be using the snapshots that this caller distrusts.
    if (!useSnapshots) await this.rebuilding?.catch(ignore);
    if (this.phase === "closed") throw this.staleness();
    this.rebuilding ??= this.replace(useSnapshots).finally(() => {
      this.rebuilding = undefined;
      this.publish();
    });
    const { rebuilding } = this;
    this.publish();
    return rebuilding;
  }

  async close(): Promise<void> {
    if (this.phase === "closed") return;
    this.phase = "closed";
    this.spec.js.onReconnect.delete(this.onReconnect);
    this.replica.close();
    this.acker?.close();
    this.alarm.notifyAll();
    this.publish();
    this.changes.complete();
    this.status.complete();
    await this.lease.release();
  }

  private async keepFresh(): Promise<void> {
    const everyMs = this.spec.maxStalenessMs / renewalsPerLease;
    const failures = { renewal: 0, rebuild: 0 };
    for (let restMs = everyMs; this.phase !== "closed"; ) {
      await this.alarm.wait(this.phase === "stopped" ? undefined : restMs);
      if (this.phase !== "running") continue;
      const startedAt = performance.now();
      const isBroken = this.replica.fault !== undefined;
      try {
        await (isBroken ? this.rebuild(true) : this.renew());
        failures.renewal = failures.rebuild = 0;
        restMs = startedAt + everyMs - performance.now();
      } catch (error) {
        restMs = isBroken
          ? backoffMs(systemRuntime, retryPolicies.followerRebuild, failures.rebuild++)
          : Math.min(everyMs, backoffMs(systemRuntime, retryPolicies.leaseRenewal, failures.renewal++));
        if (hasCode(error, "projection_stopped")) this.stop(asError(error));
        else if (this.phase === "running") this.error = asError(error);
        this.publish();
      }
    }
  }

  private async renew(): Promise<void> {
    if (this.phase !== "running") throw this.error ?? this.staleness();
    await this.lease.renew();
    if (this.replica.fault === undefined) this.error = undefined;
    this.publish();
  }

  /** If the replica is replaced meanwhile, the check is made again on its heir. */
  private async reachHead(): Promise<number> {
    const { replica } = this;
    try {
      const currentAt = await replica.catchUp();
      if (this.replica === replica) return currentAt;
    } catch (error) {
      if (hasCode(error, "superseded"))
        await this.moved.until(() => this.replica !== replica || !this.rebuilding);
      if (this.replica === replica) throw error;
    }
    return this.reachHead();
  }

  private async replace(useSnapshots: boolean): Promise<void> {
    const replacement = await buildReplica(this.spec, useSnapshots);
    try {
      await swapReplica(this.replica, replacement, (missed) => {
        if (this.phase === "closed") throw this.staleness();
        if (replacement.fault) throw replacement.fault;
        [this.replica, this.phase] = [replacement, "running"];
        this.rebuilds++;
        this.watch(replacement);
        this.announce(missed);
      });
    } catch (error) {
      replacement.close();
      throw error;
    }
    this.moved.notifyAll();
    this.alarm.notifyAll();
    await this.renew();
  }

  private watch(replica: Replica): void {
    const moved = (): void => {
      const { fault } = replica;
      if (fault !== undefined && !hasCode(fault, "superseded") && this.phase === "running") {
        this.error = fault;
        if (!fixedByRebuilding.some((code) => hasCode(fault, code))) this.stop(fault);
        this.alarm.notifyAll();
      }
      if (fault !== undefined || replica.lag !== this.status.value.lag) this.publish();
      else this.moved.notifyAll();
    };
    replica.listener = {
      wantsChanges: () => this.changes.observed,
      applied: (changes) => this.announce(changes),
      moved,
    };
    moved();
  }

  private announce(changes: readonly Change[]): void {
    this.acker?.send();
    for (const change of changes) this.changes.next(change);
  }

  private stop(error: Error): void {
    if (this.phase !== "running") return;
    [this.phase, this.error] = ["stopped", error];
    void this.lease.release();
  }

  private publish(): void {
    this.status.next(this.describe());
    this.moved.notifyAll();
  }

  private describe(): FollowerStatus {
    const { phase, lease, rebuilds, error } = this;
    return {
      state: phase !== "running" ? phase : lease.isHeld() ? "live" : "stale",
      lag: this.replica.lag,
      confirmedAt: lease.confirmedAt,
      rebuilding: this.rebuilding !== undefined,
      rebuilds,
      error,
    };
  }
}
