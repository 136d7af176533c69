import { BehaviorSubject, Subject } from "rxjs";
import { parsePosition } from "../log/position.js";
import { Bell, backoffMs, ignore, pause } from "../log/waiting.js";
import { asError, hasCode, LatchlogError } from "../model/errors.js";
import { limits } from "../model/limits.js";
import type { Change } from "./folding.js";
import { FollowerLease } from "./lease.js";
import { Replica, type ReplicaSpec } from "./replica.js";
import type { Session } from "./session.js";

export interface FollowerStatus {
  /** `stale` mends itself. `stopped` needs a person: `error` says where and why. */
  readonly state: "live" | "stale" | "stopped" | "closed";
  /** Commits known to be stored but not yet applied. */
  readonly lag: number;
  /** When it last confirmed that it had everything, in milliseconds since 1970. */
  readonly confirmedAt: number;
  readonly rebuilding: boolean;
  /** How often the model has been replaced. What a rebuild takes in does not pass through `changes`. */
  readonly rebuilds: number;
  readonly error: Error | undefined;
}

export interface FollowerSpec extends ReplicaSpec {
  readonly maxStalenessMs: number;
  readonly serveStale: boolean;
}

/** The log is not as it was left, and a new copy may find it whole. */
const mendedByRebuilding = ["log_gap", "log_replaced", "stream_missing", "stream_replaced"];
/** Enough to ride out a NATS election, which is a third of the default lease or more. */
const renewalsPerLease = 5;

/** Keeps a replica of a projection fresh, knows when it is not, and replaces it when it must. */
export class Follower {
  readonly changes = new Subject<Change>();
  readonly status: BehaviorSubject<FollowerStatus>;
  private readonly lease: FollowerLease | undefined;
  /** The monotonic clock cannot be set back, and the wall clock keeps running while a machine sleeps. */
  private freshUntil = 0;
  private freshUntilByWall = 0;
  private confirmedAt = 0;
  private staleTimer: NodeJS.Timeout | undefined;
  private halted = false;
  private closed = false;
  private error: Error | undefined;
  private rebuilding: Promise<void> | undefined;
  private rebuilds = 0;
  private nextCheck: Promise<void> | undefined;
  private lastCheck: Promise<void> = Promise.resolve();
  private readonly bell = new Bell();
  private readonly onReconnect = (): void => this.bell.ring();

  private constructor(
    readonly session: Session,
    readonly spec: FollowerSpec,
    public replica: Replica,
  ) {
    const hurry = (): void => void this.catchUp().catch(ignore);
    this.lease = spec.serveStale
      ? undefined
      : new FollowerLease(session, spec.projection, () => this.replica, hurry);
    this.status = new BehaviorSubject(this.describe());
    this.watch(replica);
    spec.js.onReconnect.add(this.onReconnect);
  }

  static async start(session: Session, spec: FollowerSpec): Promise<Follower> {
    const follower = new Follower(session, spec, await build(spec, true));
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
    if (this.halted) return false;
    return (
      this.spec.serveStale || (performance.now() < this.freshUntil && Date.now() < this.freshUntilByWall)
    );
  }

  staleness(): LatchlogError {
    const { projection, maxStalenessMs } = this.spec;
    if (this.closed) return new LatchlogError("closed", `the follower of ${projection.name} is closed`);
    const since = this.halted
      ? "has stopped"
      : `has been out of touch with the log for over ${maxStalenessMs} ms`;
    return new LatchlogError(
      "stale",
      `${projection.name} ${since}${this.error ? `: ${this.error.message}` : ""}`,
    );
  }

  /** Callers share the next check, never one already sent, so a flood costs a bounded number of them. */
  catchUp(): Promise<void> {
    this.nextCheck ??= this.lastCheck.then(() => {
      this.nextCheck = undefined;
      const check = this.onCurrent((replica) => replica.catchUp());
      this.lastCheck = Promise.allSettled([check, pause(1000 / limits.catchUpsPerSecond)]).then(ignore);
      return check;
    });
    return this.nextCheck;
  }

  async waitFor(text: string, timeoutMs: number): Promise<void> {
    const { log, partition, counter } = parsePosition(text);
    const giveUpAt = performance.now() + timeoutMs;
    for (let waitMs = 50; ; waitMs = 500) {
      const { replica } = this;
      if (this.halted) throw this.staleness();
      if (replica.deployment.ancestors.includes(log)) {
        throw new LatchlogError("log_replaced", "position: it is from before the log was restored");
      }
      const track = replica.tracks.get(partition);
      // A commit elsewhere holds nothing that this projection reads.
      const hasIt = (): boolean =>
        log === replica.deployment.log && (track?.applied.counter ?? counter) >= counter;
      if (await replica.progressed.until(hasIt, Math.min(waitMs, giveUpAt - performance.now()))) return;
      if (performance.now() >= giveUpAt) {
        const why = log === replica.deployment.log ? "" : ", which is from another log";
        throw new LatchlogError("timeout", `${this.spec.projection.name} has not reached ${text}${why}`);
      }
      this.catchUp().catch(ignore);
    }
  }

  rebuild(useSnapshots: boolean): Promise<void> {
    this.rebuilding ??= this.replace(useSnapshots).finally(() => {
      this.rebuilding = undefined;
      this.publish();
    });
    this.publish();
    return this.rebuilding;
  }

  async close(): Promise<void> {
    if (this.closed) return;
    [this.closed, this.halted] = [true, true];
    this.spec.js.onReconnect.delete(this.onReconnect);
    clearTimeout(this.staleTimer);
    this.replica.close();
    this.lease?.close();
    this.bell.ring();
    this.publish();
    this.changes.complete();
    this.status.complete();
    await this.release();
  }

  private async keepFresh(): Promise<void> {
    const everyMs = this.spec.maxStalenessMs / renewalsPerLease;
    for (let failures = 0; !this.closed; ) {
      const { fault } = this.replica;
      const patienceMs = fault ? 10_000 : Math.min(everyMs, 500);
      await this.bell.wait(failures > 0 || fault ? backoffMs(failures, 20, patienceMs) : everyMs);
      if (this.halted) {
        await this.bell.until(() => !this.halted || this.closed);
        continue;
      }
      try {
        await (this.replica.fault ? this.rebuild(true) : this.renew());
        failures = 0;
      } catch (error) {
        failures++;
        if (!this.halted) this.error = asError(error);
        if (this.replica.fault && hasCode(error, "projection_stopped")) this.halt(asError(error));
        this.publish();
      }
    }
  }

  /** The lease runs from before it was sent, and counts only once the head has been reached after it was stored. */
  private async renew(): Promise<void> {
    const { maxStalenessMs } = this.spec;
    const [sentAt, sentAtByWall] = [performance.now(), Date.now()];
    await this.lease?.write(maxStalenessMs, this.replica.counters);
    await this.onCurrent((replica) => replica.catchUp());
    if (this.halted || sentAt + maxStalenessMs < this.freshUntil) return;
    this.freshUntil = sentAt + maxStalenessMs;
    this.freshUntilByWall = sentAtByWall + maxStalenessMs;
    this.confirmedAt = sentAtByWall;
    this.error = undefined;
    clearTimeout(this.staleTimer);
    this.staleTimer = setTimeout(() => this.publish(), this.freshUntil - performance.now() + 2);
    this.publish();
  }

  /** What was begun on a replica that has since been replaced is done again on the new one. */
  private async onCurrent(work: (replica: Replica) => Promise<void>): Promise<void> {
    for (let replica: Replica | undefined; replica !== this.replica; ) {
      replica = this.replica;
      await work(replica).catch(async (error: unknown) => {
        if (hasCode(error, "superseded"))
          await this.bell.until(() => this.replica !== replica || !this.rebuilding, 5000);
        if (this.replica === replica) throw error;
      });
    }
  }

  /** The old copy serves until the new one is at least as far along. */
  private async replace(useSnapshots: boolean): Promise<void> {
    const fresh = await build(this.spec, useSnapshots);
    const old = this.replica;
    try {
      old.close(new LatchlogError("superseded", "the follower is being rebuilt"));
      await fresh.catchUp();
      if (this.closed) throw this.staleness();
      assertNotBehind(fresh, old);
    } catch (error) {
      fresh.close();
      throw error;
    }
    this.replica = fresh;
    this.halted = false;
    this.rebuilds++;
    this.watch(fresh);
    this.bell.ring();
    await this.renew();
  }

  private watch(replica: Replica): void {
    replica.watcher = {
      wantsChanges: () => this.changes.observed,
      applied: (changes) => {
        this.lease?.acknowledge();
        for (const change of changes) this.changes.next(change);
      },
      ended: () => {
        const { fault } = replica;
        if (this.closed || fault === undefined || hasCode(fault, "superseded")) return;
        this.error = fault;
        if (!mendedByRebuilding.some((code) => hasCode(fault, code))) this.halt(fault);
        this.bell.ring();
        this.publish();
      },
    };
    if (replica.fault) replica.watcher.ended();
  }

  private halt(error: Error): void {
    this.error = error;
    this.halted = true;
    this.freshUntil = 0;
    void this.release();
  }

  /** Spares whoever waits for "everywhere". If it is lost, they wait for the lease to run out. */
  private async release(): Promise<void> {
    await this.lease?.write(0, {}).catch(ignore);
  }

  private publish(): void {
    this.status.next(this.describe());
  }

  private describe(): FollowerStatus {
    const { confirmedAt, rebuilds, error } = this;
    const inTouch = performance.now() < this.freshUntil && Date.now() < this.freshUntilByWall;
    const state = this.closed ? "closed" : this.halted ? "stopped" : inTouch ? "live" : "stale";
    return {
      state,
      lag: this.replica.lag,
      confirmedAt,
      rebuilding: this.rebuilding !== undefined,
      rebuilds,
      error,
    };
  }
}

/** A replica that has caught up once. A trim can overtake the first attempt, but hardly the next. */
async function build(spec: ReplicaSpec, useSnapshots: boolean, attemptsLeft = 2): Promise<Replica> {
  let replica: Replica | undefined;
  try {
    replica = await Replica.start(spec, useSnapshots);
    await replica.catchUp();
    return replica;
  } catch (error) {
    replica?.close();
    if (attemptsLeft === 0 || !(hasCode(error, "log_gap") || hasCode(error, "image_damaged"))) throw error;
    return build(spec, useSnapshots, attemptsLeft - 1);
  }
}

/** A log that has lost its end has lost revocations. Only a restore, which renames the log, may do that. */
function assertNotBehind(fresh: Replica, old: Replica): void {
  if (fresh.deployment.log !== old.deployment.log) return;
  const reached = fresh.counters;
  for (const [partition, counter] of Object.entries(old.counters)) {
    if ((reached[partition] ?? 0) >= counter) continue;
    const problem = `the log of ${partition} ends at commit ${reached[partition]}, but once reached ${counter}`;
    throw new LatchlogError("log_truncated", `${problem}; restore it from a backup`);
  }
}
