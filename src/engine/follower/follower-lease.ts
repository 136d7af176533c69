import { ignore } from "../base/errors.js";
import type { Runtime, TimerHandle } from "../base/runtime.js";
import type { Lease } from "../log/lease.js";
import type { Projection } from "../model/projection.js";
import type { Connection } from "../protocol/connection.js";

/** If the wall clock jumps past the end of a lease, the lease lasts at most this much longer. */
const afterJumpMs = 1000;
/** On a replicated stream, a new lease is valid only after the stream's next heartbeat. This limits that wait. */
const heartbeatWaitMs = 5000;
const heartbeatPollMs = 50;

export interface LeaseSettings {
  readonly projection: Projection;
  readonly maxStalenessMs: number;
  /** If true, the lease is not registered with the hosts. The follower still times it, to report its status. */
  readonly serveStale: boolean;
}

type Progress = Pick<Lease, "log" | "counters">;

/** The functions of a follower that its lease calls. */
export interface LeaseHolder {
  progress(): Progress;
  /** Catches up with the log's head. Resolves to the latest time at which that head is known to have been current. */
  catchUpWithHead(): Promise<number>;
  renewSoon(): void;
  onExpired(): void;
}

/**
 * A read lease: the period during which a follower may answer reads. The follower registers the lease in NATS. For
 * `until: "everywhere"`, a host waits until each lease's holder has the commit or the lease has expired.
 *
 * Times are on the steady clock, unless a name or comment says otherwise.
 */
export class FollowerLease {
  readonly id: string;
  /** When the last successful renewal was sent, in milliseconds since 1970. */
  confirmedAt = 0;
  private readonly runtime: Runtime;
  private endsAt = 0;
  private endsAtByWall = 0;
  /** The period for which this lease has been continuously registered in the lease stream. */
  private registered = { since: 0, until: 0 };
  private isCatchUpIncomplete = false;
  private releaseCount = 0;
  private timer: TimerHandle | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly settings: LeaseSettings,
    private readonly holder: LeaseHolder,
  ) {
    this.runtime = connection.js.runtime;
    this.id = this.runtime.randomBytes(8).toString("hex");
  }

  isHeld(): boolean {
    const wall = this.runtime.wallNow();
    const now = this.runtime.steadyNow(wall);
    if (now >= this.endsAt) return false;
    // The wall clock has passed the lease's end, but the steady clock has not. Either the wall clock was set, or a
    // virtual machine was paused, which stops the steady clock. Shorten the lease, and renew it at once.
    if (wall >= this.endsAtByWall) {
      this.setEnd(Math.min(this.endsAt, now + afterJumpMs), Number.POSITIVE_INFINITY);
      this.holder.renewSoon();
    }
    return true;
  }

  /**
   * Registers the lease, catches up with the log, and then extends the lease. The new period is timed from before
   * the registration was sent.
   *
   * The lease is extended only if the head that the follower reached was still current after the registration. So
   * for any commit, either the hosts see the lease or the follower has applied the commit.
   */
  async renew(): Promise<void> {
    const { releaseCount, holder } = this;
    const { maxStalenessMs } = this.settings;
    // If the last catch-up failed, catch up before registering again. Hosts wait for every registered lease, so a
    // follower that cannot read the log must let its lease expire.
    if (this.isCatchUpIncomplete) await holder.catchUpWithHead();
    const giveUpAt = this.runtime.steadyNow() + heartbeatWaitMs;
    while (this.releaseCount === releaseCount && this.runtime.steadyNow() < giveUpAt) {
      const [sentAt, sentAtByWall] = [this.runtime.steadyNow(), this.runtime.wallNow()];
      await this.register(sentAt);
      this.isCatchUpIncomplete = true;
      const currentAt = await holder.catchUpWithHead();
      this.isCatchUpIncomplete = false;
      if (currentAt >= this.registered.since) {
        // Shorten the lease by the age of the head, which can be a second on a replicated stream. Take off at most
        // a quarter, because a short lease cannot afford a whole second.
        const lastsMs = maxStalenessMs - Math.min(Math.max(0, sentAt - currentAt), maxStalenessMs / 4);
        if (this.releaseCount !== releaseCount || sentAt + lastsMs < this.endsAt) return;
        this.confirmedAt = sentAtByWall;
        return this.setEnd(sentAt + lastsMs, sentAtByWall + maxStalenessMs);
      }
      await this.runtime.sleep(heartbeatPollMs);
    }
  }

  /**
   * Ends the lease, and tells the hosts to stop waiting for it. If that write fails, they wait until the lease
   * expires.
   */
  async release(): Promise<void> {
    this.releaseCount++;
    this.endsAt = 0;
    this.registered = { since: Number.POSITIVE_INFINITY, until: 0 };
    this.timer?.cancel();
    await this.write(0, { counters: {} }).catch(ignore);
  }

  private async register(sentAt: number): Promise<void> {
    const { releaseCount } = this;
    const { maxStalenessMs, serveStale } = this.settings;
    await this.write(maxStalenessMs, this.holder.progress());
    if (this.releaseCount !== releaseCount) return;
    const storedAt = serveStale ? Number.NEGATIVE_INFINITY : this.runtime.steadyNow();
    const { since, until } = this.registered;
    this.registered = {
      since: storedAt < until ? Math.min(since, storedAt) : storedAt,
      until: Math.max(until, sentAt + maxStalenessMs),
    };
  }

  private setEnd(endsAt: number, endsAtByWall: number): void {
    [this.endsAt, this.endsAtByWall] = [endsAt, endsAtByWall];
    this.watchForExpiry();
  }

  private watchForExpiry(): void {
    this.timer?.cancel();
    // Check the lease again when the timer fires, because a timer can fire slightly early.
    const check = (): void => (this.isHeld() ? this.watchForExpiry() : this.holder.onExpired());
    this.timer = this.runtime.setTimeout(check, Math.max(1, this.endsAt - this.runtime.steadyNow()));
  }

  private async write(ttlMs: number, progress: Progress): Promise<void> {
    const { js, caller } = this.connection;
    const { projection, serveStale } = this.settings;
    if (serveStale) return;
    const lease: Lease = { ttlMs, projection: projection.name, version: projection.version, ...progress };
    await js.publish(js.names.lease(caller, this.id).subject, JSON.stringify(lease));
  }
}
