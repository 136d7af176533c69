import { ignore } from "../base/errors.js";
import type { Runtime, TimerHandle } from "../base/runtime.js";
import type { Lease } from "../log/lease.js";
import type { Projection } from "../model/projection.js";
import type { Connection } from "../protocol/connection.js";

/** How long a lease lasts at most once the wall clock has jumped past its end. */
const afterJumpMs = 1000;
/** A new lease on a replicated stream waits for the next heartbeat of the stream's replicas. */
const heartbeatWaitMs = 5000;
const heartbeatPollMs = 50;

export interface LeaseSettings {
  readonly projection: Projection;
  readonly maxStalenessMs: number;
  /** Such a follower times its lease, for its status, but promises the hosts nothing. */
  readonly serveStale: boolean;
}

type Progress = Pick<Lease, "log" | "counters">;

/** What a lease needs of its follower. */
export interface LeaseHolder {
  progress(): Progress;
  /** Catches up with the log, and resolves to the moment up to which the head that it read was current. */
  catchUpWithHead(): Promise<number>;
  renewSoon(): void;
  onExpired(): void;
}

/**
 * For how long a follower may serve. The hosts know of it too, and wait for its holder before they say
 * "everywhere". Moments are on the steady clock, unless their names say otherwise.
 */
export class FollowerLease {
  readonly id: string;
  /** When the last renewal that counted was sent, in milliseconds since 1970. */
  confirmedAt = 0;
  private readonly runtime: Runtime;
  private endsAt = 0;
  private endsAtByWall = 0;
  /** The span in which the lease stream has shown this lease without a break. */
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
    // Either the wall clock was set, or a virtual machine was paused with all its other clocks. A renewal tells.
    if (wall >= this.endsAtByWall) {
      this.setEnd(Math.min(this.endsAt, now + afterJumpMs), Number.POSITIVE_INFINITY);
      this.holder.renewSoon();
    }
    return true;
  }

  /**
   * A renewal runs from before it was sent. It counts only once the follower has reached a head that was current
   * after the lease was registered. So for any commit, either a host sees the lease, or the follower has the commit.
   */
  async renew(): Promise<void> {
    const { releaseCount, holder } = this;
    const { maxStalenessMs } = this.settings;
    // Hosts wait for a lease for as long as it is renewed, so a follower that cannot read the log lets it lapse.
    if (this.isCatchUpIncomplete) await holder.catchUpWithHead();
    const giveUpAt = this.runtime.steadyNow() + heartbeatWaitMs;
    while (this.releaseCount === releaseCount && this.runtime.steadyNow() < giveUpAt) {
      const [sentAt, sentAtByWall] = [this.runtime.steadyNow(), this.runtime.wallNow()];
      await this.register(sentAt);
      this.isCatchUpIncomplete = true;
      const currentAt = await holder.catchUpWithHead();
      this.isCatchUpIncomplete = false;
      if (currentAt >= this.registered.since) {
        // A replicated stream confirms its leader once a second. A short lease cannot spare all of that.
        const lastsMs = maxStalenessMs - Math.min(Math.max(0, sentAt - currentAt), maxStalenessMs / 4);
        if (this.releaseCount !== releaseCount || sentAt + lastsMs < this.endsAt) return;
        this.confirmedAt = sentAtByWall;
        return this.setEnd(sentAt + lastsMs, sentAtByWall + maxStalenessMs);
      }
      await this.runtime.sleep(heartbeatPollMs);
    }
  }

  /** Spares whoever waits for "everywhere". If it is lost, they wait for the lease to run out. */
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
    // A timer can fire a little early.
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
