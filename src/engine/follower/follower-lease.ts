import { randomBytes } from "node:crypto";
import { ignore } from "../base/errors.js";
import { systemRuntime } from "../base/system-runtime.js";
import type { Lease } from "../log/lease.js";
import type { Projection } from "../model/projection.js";
import type { Connection } from "../protocol/connection.js";

/** How long a lease lasts at most once the wall clock has jumped past its end. */
const afterJumpMs = 1000;
/** A new lease on a replicated stream waits for the next heartbeat of the stream's replicas. */
const heartbeatWaitMs = 5000;
const heartbeatPollMs = 50;

export interface LeaseTerms {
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
  reachHead(): Promise<number>;
  renewSoon(): void;
  onLapse(): void;
}

/**
 * For how long a follower may serve. The hosts know of it too, and wait for its holder before they say
 * "everywhere". Moments are on the steady clock, unless their names say otherwise.
 */
export class FollowerLease {
  readonly id = randomBytes(8).toString("hex");
  /** When the last renewal that counted was sent, in milliseconds since 1970. */
  confirmedAt = 0;
  private endsAt = 0;
  private endsAtByWall = 0;
  /** The span in which the lease stream has shown this lease without a break. */
  private registered = { since: 0, until: 0 };
  private isOutOfTouch = false;
  private releases = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly terms: LeaseTerms,
    private readonly holder: LeaseHolder,
  ) {}

  isHeld(): boolean {
    const wall = Date.now();
    const now = systemRuntime.steadyNow(wall);
    if (now >= this.endsAt) return false;
    // Either the wall clock was set, or a virtual machine was paused with all its other clocks. A renewal tells.
    if (wall >= this.endsAtByWall) {
      this.endAt(Math.min(this.endsAt, now + afterJumpMs), Number.POSITIVE_INFINITY);
      this.holder.renewSoon();
    }
    return true;
  }

  /**
   * A renewal runs from before it was sent. It counts only once the follower has reached a head that was current
   * after the lease was registered. So for any commit, either a host sees the lease, or the follower has the commit.
   */
  async renew(): Promise<void> {
    const { releases, holder } = this;
    const { maxStalenessMs } = this.terms;
    // Hosts wait for a lease for as long as it is renewed, so a follower that cannot read the log lets it lapse.
    if (this.isOutOfTouch) await holder.reachHead();
    const giveUpAt = systemRuntime.steadyNow() + heartbeatWaitMs;
    while (this.releases === releases && systemRuntime.steadyNow() < giveUpAt) {
      const [sentAt, sentAtByWall] = [systemRuntime.steadyNow(), Date.now()];
      await this.register(sentAt);
      this.isOutOfTouch = true;
      const currentAt = await holder.reachHead();
      this.isOutOfTouch = false;
      if (currentAt >= this.registered.since) {
        // A replicated stream confirms its leader once a second. A short lease cannot spare all of that.
        const lastsMs = maxStalenessMs - Math.min(Math.max(0, sentAt - currentAt), maxStalenessMs / 4);
        if (this.releases !== releases || sentAt + lastsMs < this.endsAt) return;
        this.confirmedAt = sentAtByWall;
        return this.endAt(sentAt + lastsMs, sentAtByWall + maxStalenessMs);
      }
      await systemRuntime.sleep(heartbeatPollMs);
    }
  }

  /** Spares whoever waits for "everywhere". If it is lost, they wait for the lease to run out. */
  async release(): Promise<void> {
    this.releases++;
    this.endsAt = 0;
    this.registered = { since: Number.POSITIVE_INFINITY, until: 0 };
    clearTimeout(this.timer);
    await this.write(0, { counters: {} }).catch(ignore);
  }

  private async register(sentAt: number): Promise<void> {
    const { releases } = this;
    const { maxStalenessMs, serveStale } = this.terms;
    await this.write(maxStalenessMs, this.holder.progress());
    if (this.releases !== releases) return;
    const storedAt = serveStale ? Number.NEGATIVE_INFINITY : systemRuntime.steadyNow();
    const { since, until } = this.registered;
    this.registered = {
      since: storedAt < until ? Math.min(since, storedAt) : storedAt,
      until: Math.max(until, sentAt + maxStalenessMs),
    };
  }

  private endAt(endsAt: number, endsAtByWall: number): void {
    [this.endsAt, this.endsAtByWall] = [endsAt, endsAtByWall];
    this.watchForLapse();
  }

  private watchForLapse(): void {
    clearTimeout(this.timer);
    // A timer can fire a little early.
    const check = (): void => (this.isHeld() ? this.watchForLapse() : this.holder.onLapse());
    this.timer = setTimeout(check, Math.max(1, this.endsAt - systemRuntime.steadyNow()));
  }

  private async write(ttlMs: number, progress: Progress): Promise<void> {
    const { js, caller } = this.connection;
    const { projection, serveStale } = this.terms;
    if (serveStale) return;
    const lease: Lease = { ttlMs, projection: projection.name, version: projection.version, ...progress };
    await js.publish(js.names.lease(caller, this.id).subject, JSON.stringify(lease));
  }
}
