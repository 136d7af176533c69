import { BehaviorSubject, Subject } from "rxjs";
import { type Actor, createActor } from "xstate";
import { Condition } from "../base/condition.js";
import { asError, hasCode, ignore, LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { backoffMs, retryPolicies } from "../base/retry.js";
import type { Runtime } from "../base/runtime.js";
import { parsePosition } from "../log/position.js";
import type { Connection } from "../protocol/connection.js";
import { CommitAcker } from "./commit-acker.js";
import { FollowerLease, type LeaseSettings } from "./follower-lease.js";
import { type FollowerEvent, type FollowerPhase, followerMachine } from "./follower-machine.js";
import type { Change } from "./projector.js";
import type { Replica, ReplicaSpec } from "./replica.js";
import { buildReplica, swapReplica } from "./replica-swap.js";

export interface FollowerStatus {
  /** A `stale` follower keeps trying to recover. A `stopped` follower needs an operator, and `error` says why. */
  readonly state: "live" | "stale" | "stopped" | "closed";
  /** A more detailed form of `state`: the name of the current state in the follower's state machine. */
  readonly phase: FollowerPhase;
  /** The number of commits that the follower knows of but has not yet applied. */
  readonly lag: number;
  /** When the follower last confirmed that it had every commit, in milliseconds since 1970. */
  readonly confirmedAt: number;
  readonly rebuilding: boolean;
  /** The number of times that a rebuild has replaced the read model. */
  readonly rebuilds: number;
  readonly error: Error | undefined;
}

export type FollowerSpec = ReplicaSpec & LeaseSettings;

/** These errors mean that the log was trimmed, restored or recreated. A new replica may be able to read it. */
const fixedByRebuilding = ["log_gap", "log_replaced", "stream_missing", "stream_replaced"];
/** Frequent renewals let a lease survive a NATS election, which can take a third of the default lease or more. */
const renewalsPerLease = 5;

/**
 * A running projection. The follower holds a `Replica`, which applies the log to the read model, and a
 * `FollowerLease`, which limits how stale that model may be. It renews the lease in the background, and replaces
 * the replica after a failure. `followerMachine` defines its states.
 */
export class Follower {
  readonly changes = new Subject<Change>();
  readonly status: BehaviorSubject<FollowerStatus>;
  private readonly runtime: Runtime;
  private readonly machine: Actor<typeof followerMachine>;
  /** Whether the machine's state has the `running` tag. It is cached because every read checks it. */
  private isRunning = true;
  private readonly lease: FollowerLease;
  private readonly acker: CommitAcker | undefined;
  private lastRebuild: Promise<void> = Promise.resolve();
  /** The catch-up that has been requested but has not started. New callers share it. */
  private nextCatchUp: Promise<void> | undefined;
  /** Resolves when the next catch-up may start. */
  private catchUpAllowed: Promise<unknown> = Promise.resolve();
  /** Notified when the replica applies commits or the status changes. */
  private readonly progressed: Condition;
  /** Notified to make `keepFresh` run at once, instead of at its next scheduled time. */
  private readonly renewalDue: Condition;
  private readonly renewSoon = (): void => this.renewalDue.notifyAll();
  private readonly catchUpInBackground = (): void => void this.catchUp().catch(ignore);

  private constructor(
    readonly connection: Connection,
    readonly spec: FollowerSpec,
    public replica: Replica,
  ) {
    this.runtime = spec.js.runtime;
    this.progressed = new Condition(this.runtime);
    this.renewalDue = new Condition(this.runtime);
    this.lease = new FollowerLease(connection, spec, {
      progress: () => ({ log: this.replica.deployment.log, counters: this.replica.counters }),
      catchUpWithHead: () => this.catchUpWithHead(),
      renewSoon: this.renewSoon,
      onExpired: () => this.publishStatus(),
    });
    const guards = { holdsLease: () => this.lease.isHeld() };
    const actions = { releaseLease: () => void this.lease.release() };
    this.machine = createActor(followerMachine.provide({ guards, actions })).start();
    if (!spec.serveStale) {
      this.acker = new CommitAcker(connection, this.lease.id, () => this.replica, this.catchUpInBackground);
    }
    this.status = new BehaviorSubject(this.describe(this.lease.isHeld()));
    this.listenTo(replica);
    spec.js.onReconnect.add(this.renewSoon);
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

  /**
   * Whether the follower may answer a read now. Unless `serveStale` is set, this checks the lease against the
   * clock, and does not rely on the `live` state. After the process has been paused, a read can run before the
   * timer that ends that state.
   */
  isFresh(): boolean {
    return this.isRunning && (this.spec.serveStale || this.lease.isHeld());
  }

  /** The error to throw when the follower may not answer. */
  staleError(): LatchlogError {
    const { projection, maxStalenessMs } = this.spec;
    if (this.isIn("closed"))
      return new LatchlogError("closed", `the follower of ${projection.name} is closed`);
    const { error } = this.machine.getSnapshot().context;
    const problem = this.isRunning
      ? `has been out of touch with the log for over ${maxStalenessMs} ms`
      : "has stopped";
    return new LatchlogError("stale", `${projection.name} ${problem}${error ? `: ${error.message}` : ""}`);
  }

  /**
   * Resolves once the follower has applied everything that was committed before this call.
   *
   * Catch-ups are rate limited, and concurrent callers share one, so many calls cause few NATS requests. A caller
   * never joins a catch-up that has already started, because that one could miss the latest commits.
   */
  catchUp(): Promise<void> {
    this.nextCatchUp ??= this.catchUpAllowed.then(() => {
      this.nextCatchUp = undefined;
      const caughtUp = this.catchUpWithHead().then(ignore);
      this.catchUpAllowed = Promise.allSettled([
        caughtUp,
        this.runtime.sleep(1000 / limits.catchUpsPerSecond),
      ]);
      return caughtUp;
    });
    return this.nextCatchUp;
  }

  /** Resolves once the follower has applied the commit at `position`. */
  async waitFor(position: string, timeoutMs: number): Promise<void> {
    const { log, partition, counter } = parsePosition(position);
    const giveUpAt = this.runtime.monotonicNow() + timeoutMs;
    const leftMs = (): number => giveUpAt - this.runtime.monotonicNow();
    const isApplied = (): boolean => {
      const { deployment, cursors } = this.replica;
      if (!this.isRunning) throw this.staleError();
      if (deployment.ancestors.includes(log)) {
        throw new LatchlogError("log_replaced", "position: it is from before the log was restored");
      }
      const cursor = cursors.get(partition);
      // If the projection does not read the commit's partition, there is nothing to wait for.
      return log === deployment.log && (cursor === undefined || cursor.applied.counter >= counter);
    };
    for (let waitMs = 50; leftMs() > 0; waitMs = 500) {
      if (await this.progressed.until(isApplied, Math.min(waitMs, leftMs()))) return;
      // The commit may have been lost in transit. A catch-up fetches it again.
      this.catchUpInBackground();
    }
    const why = log === this.replica.deployment.log ? "" : ", which is from another log";
    throw new LatchlogError("timeout", `${this.spec.projection.name} has not reached ${position}${why}`);
  }

  /** Builds a new replica and switches to it. If a rebuild is already running, the caller shares that one. */
  async rebuild(useSnapshots: boolean): Promise<void> {
    // A caller that wants no snapshots waits for the running rebuild to end, because that one may be using them.
    if (!useSnapshots) await this.lastRebuild.catch(ignore);
    if (this.isIn("closed")) throw this.staleError();
    if (this.machine.getSnapshot().can({ type: "rebuildStarted" })) {
      this.send({ type: "rebuildStarted" });
      this.lastRebuild = this.replaceReplica(useSnapshots).finally(() => {
        this.send({ type: "rebuildEnded" });
        this.publishStatus();
      });
      this.publishStatus();
    }
    return this.lastRebuild;
  }

  async close(): Promise<void> {
    if (this.isIn("closed")) return;
    this.send({ type: "close" });
    this.spec.js.onReconnect.delete(this.renewSoon);
    this.replica.close();
    this.acker?.close();
    this.renewalDue.notifyAll();
    this.publishStatus();
    this.changes.complete();
    this.status.complete();
    await this.lease.release();
  }

  /** The background loop. Each pass renews the lease, or rebuilds the replica if the replica has failed. */
  private async keepFresh(): Promise<void> {
    const { runtime } = this;
    const everyMs = this.spec.maxStalenessMs / renewalsPerLease;
    const failures = { renewal: 0, rebuild: 0 };
    for (let delayMs = everyMs; !this.isIn("closed"); ) {
      await this.renewalDue.wait(this.isRunning ? delayMs : undefined);
      if (!this.isRunning) continue;
      const startedAt = runtime.monotonicNow();
      const needsRebuild = this.replica.error !== undefined;
      try {
        await (needsRebuild ? this.rebuild(true) : this.renew());
        failures.renewal = failures.rebuild = 0;
        delayMs = startedAt + everyMs - runtime.monotonicNow();
      } catch (error) {
        delayMs = needsRebuild
          ? backoffMs(runtime, retryPolicies.followerRebuild, failures.rebuild++)
          : Math.min(everyMs, backoffMs(runtime, retryPolicies.leaseRenewal, failures.renewal++));
        const isPermanent = hasCode(error, "projection_stopped");
        this.send({ type: isPermanent ? "failedPermanently" : "failed", error: asError(error) });
        this.publishStatus();
      }
    }
  }

  private async renew(): Promise<void> {
    if (!this.isRunning) throw this.machine.getSnapshot().context.error ?? this.staleError();
    await this.lease.renew();
    this.send({ type: "renewalFinished" });
    if (this.replica.error === undefined) this.send({ type: "recovered" });
    this.publishStatus();
  }

  /** Calls `Replica.catchUp`. If a rebuild replaces the replica during the call, it calls the new replica too. */
  private async catchUpWithHead(): Promise<number> {
    const { replica } = this;
    try {
      const currentAt = await replica.catchUp();
      if (this.replica === replica) return currentAt;
    } catch (error) {
      // A rebuild closes the old replica shortly before it installs the new one. Wait until it has done so, or failed.
      if (hasCode(error, "superseded")) {
        await this.progressed.until(() => this.replica !== replica || !this.isRebuilding());
      }
      if (this.replica === replica) throw error;
    }
    return this.catchUpWithHead();
  }

  private async replaceReplica(useSnapshots: boolean): Promise<void> {
    const replacement = await buildReplica(this.spec, useSnapshots);
    try {
      await swapReplica(this.replica, replacement, (missedChanges) => {
        if (this.isIn("closed")) throw this.staleError();
        if (replacement.error) throw replacement.error;
        this.replica = replacement;
        this.send({ type: "replicaSwapped" });
        this.listenTo(replacement);
        this.onCommit(missedChanges);
      });
    } catch (error) {
      replacement.close();
      throw error;
    }
    this.progressed.notifyAll();
    this.renewSoon();
    await this.renew();
  }

  private listenTo(replica: Replica): void {
    replica.listener = {
      wantsChanges: () => this.changes.observed,
      onCommit: (changes) => this.onCommit(changes),
      onProgress: () => this.onProgress(replica),
    };
    this.onProgress(replica);
  }

  private onCommit(changes: readonly Change[]): void {
    this.acker?.send();
    for (const change of changes) this.changes.next(change);
  }

  private onProgress({ error, lag }: Replica): void {
    // `superseded` is not a failure. It means that a rebuild has closed the old replica.
    if (error !== undefined && !hasCode(error, "superseded")) {
      const isFixable = fixedByRebuilding.some((code) => hasCode(error, code));
      this.send({ type: isFixable ? "failed" : "failedPermanently", error });
      this.renewalDue.notifyAll();
    }
    if (error !== undefined || lag !== this.status.value.lag) this.publishStatus();
    else this.progressed.notifyAll();
  }

  /** Sends an event to the state machine, which ignores it if the current state has no transition for it. */
  private send(event: FollowerEvent): void {
    if (this.isIn("closed")) return;
    this.machine.send(event);
    this.isRunning = this.machine.getSnapshot().hasTag("running");
  }

  private isIn(phase: FollowerPhase): boolean {
    return this.machine.getSnapshot().value === phase;
  }

  private isRebuilding(): boolean {
    return this.machine.getSnapshot().hasTag("rebuilding");
  }

  /**
   * Emits the current status. Call it after `send` has returned, and never from an action of the machine.
   * A subscriber may call `close`, and xstate would postpone that event until the action had finished.
   */
  private publishStatus(): void {
    const holdsLease = this.lease.isHeld();
    if (!holdsLease && this.isIn("live")) this.send({ type: "leaseExpired" });
    this.status.next(this.describe(holdsLease));
    this.progressed.notifyAll();
  }

  private describe(holdsLease: boolean): FollowerStatus {
    const { value: phase, context } = this.machine.getSnapshot();
    return {
      state: stateOf(phase, holdsLease),
      phase,
      lag: this.replica.lag,
      confirmedAt: this.lease.confirmedAt,
      rebuilding: this.isRebuilding(),
      rebuilds: context.rebuilds,
      error: context.error,
    };
  }
}

function stateOf(phase: FollowerPhase, holdsLease: boolean): FollowerStatus["state"] {
  if (phase === "starting" || phase === "rebuilding") return holdsLease ? "live" : "stale";
  return phase === "restarting" ? "stopped" : phase;
}
