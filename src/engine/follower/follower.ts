import { BehaviorSubject, Subject } from "rxjs";
import { Condition } from "../base/condition.js";
import { asError, hasCode, ignore, LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import { systemRuntime } from "../base/system-runtime.js";
import { parsePosition } from "../log/position.js";
import type { Connection } from "../protocol/connection.js";
import { CommitAcker } from "./commit-acker.js";
import { FollowerLease, type LeaseSettings } from "./follower-lease.js";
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

export type FollowerSpec = ReplicaSpec & LeaseSettings;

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
  private readonly progressed = new Condition(systemRuntime);
  /** Cuts short the wait for the next renewal. */
  private readonly renewalDue = new Condition(systemRuntime);
  private readonly onReconnect = (): void => this.renewalDue.notifyAll();

  private constructor(
    readonly connection: Connection,
    readonly spec: FollowerSpec,
    public replica: Replica,
  ) {
    this.lease = new FollowerLease(connection, spec, {
      progress: () => ({ log: this.replica.deployment.log, counters: this.replica.counters }),
      catchUpWithHead: () => this.catchUpWithHead(),
      renewSoon: () => this.renewalDue.notifyAll(),
      onExpired: () => this.publish(),
    });
    const catchUpInBackground = (): void => void this.catchUp().catch(ignore);
    if (!spec.serveStale)
      this.acker = new CommitAcker(connection, this.lease.id, () => this.replica, catchUpInBackground);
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

  staleError(): LatchlogError {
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
      const check = this.catchUpWithHead().then(ignore);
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
      const { deployment, cursors } = this.replica;
      if (this.phase !== "running") throw this.staleError();
      if (deployment.ancestors.includes(log)) {
        throw new LatchlogError("log_replaced", "position: it is from before the log was restored");
      }
      // A commit in another partition holds nothing that this projection reads.
      return log === deployment.log && (cursors.get(partition)?.applied.counter ?? counter) >= counter;
    };
    for (let waitMs = 50; performance.now() < giveUpAt; waitMs = 500) {
      if (await this.progressed.until(hasIt, Math.min(waitMs, giveUpAt - performance.now()))) return;
      this.catchUp().catch(ignore);
    }
    const why = log === this.replica.deployment.log ? "" : ", which is from another log";
    throw new LatchlogError("timeout", `${this.spec.projection.name} has not reached ${text}${why}`);
  }

  async rebuild(useSnapshots: boolean): Promise<void> {
    // The one under way may be using the snapshots that this caller distrusts.
    if (!useSnapshots) await this.rebuilding?.catch(ignore);
    if (this.phase === "closed") throw this.staleError();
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
    this.renewalDue.notifyAll();
    this.publish();
    this.changes.complete();
    this.status.complete();
    await this.lease.release();
  }

  private async keepFresh(): Promise<void> {
    const everyMs = this.spec.maxStalenessMs / renewalsPerLease;
    const failures = { renewal: 0, rebuild: 0 };
    for (let delayMs = everyMs; this.phase !== "closed"; ) {
      await this.renewalDue.wait(this.phase === "stopped" ? undefined : delayMs);
      if (this.phase !== "running") continue;
      const startedAt = performance.now();
      const isBroken = this.replica.error !== undefined;
      try {
        await (isBroken ? this.rebuild(true) : this.renew());
        failures.renewal = failures.rebuild = 0;
        delayMs = startedAt + everyMs - performance.now();
      } catch (error) {
        delayMs = isBroken
          ? backoffMs(systemRuntime, retryPolicies.followerRebuild, failures.rebuild++)
          : Math.min(everyMs, backoffMs(systemRuntime, retryPolicies.leaseRenewal, failures.renewal++));
        if (hasCode(error, "projection_stopped")) this.stop(asError(error));
        else if (this.phase === "running") this.error = asError(error);
        this.publish();
      }
    }
  }

  private async renew(): Promise<void> {
    if (this.phase !== "running") throw this.error ?? this.staleError();
    await this.lease.renew();
    if (this.replica.error === undefined) this.error = undefined;
    this.publish();
  }

  /** If the replica is replaced meanwhile, the check is made again on its heir. */
  private async catchUpWithHead(): Promise<number> {
    const { replica } = this;
    try {
      const currentAt = await replica.catchUp();
      if (this.replica === replica) return currentAt;
    } catch (error) {
      if (hasCode(error, "superseded"))
        await this.progressed.until(() => this.replica !== replica || !this.rebuilding);
      if (this.replica === replica) throw error;
    }
    return this.catchUpWithHead();
  }

  private async replace(useSnapshots: boolean): Promise<void> {
    const replacement = await buildReplica(this.spec, useSnapshots);
    try {
      await swapReplica(this.replica, replacement, (missed) => {
        if (this.phase === "closed") throw this.staleError();
        if (replacement.error) throw replacement.error;
        [this.replica, this.phase] = [replacement, "running"];
        this.rebuilds++;
        this.watch(replacement);
        this.emitChanges(missed);
      });
    } catch (error) {
      replacement.close();
      throw error;
    }
    this.progressed.notifyAll();
    this.renewalDue.notifyAll();
    await this.renew();
  }

  private watch(replica: Replica): void {
    const onProgress = (): void => {
      const { error } = replica;
      if (error !== undefined && !hasCode(error, "superseded") && this.phase === "running") {
        this.error = error;
        if (!fixedByRebuilding.some((code) => hasCode(error, code))) this.stop(error);
        this.renewalDue.notifyAll();
      }
      if (error !== undefined || replica.lag !== this.status.value.lag) this.publish();
      else this.progressed.notifyAll();
    };
    replica.listener = {
      wantsChanges: () => this.changes.observed,
      onCommit: (changes) => this.emitChanges(changes),
      onProgress,
    };
    onProgress();
  }

  private emitChanges(changes: readonly Change[]): void {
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
    this.progressed.notifyAll();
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
