import { randomBytes } from "node:crypto";
import type { Lease } from "../log/lease.js";
import { ignore } from "../log/waiting.js";
import type { Projection } from "../model/projection.js";
import type { Session } from "./session.js";

export interface LeaseTerms {
  readonly projection: Projection;
  readonly maxStalenessMs: number;
  /** Such a follower times its lease, for its status, but promises the hosts nothing. */
  readonly serveStale: boolean;
}

/** For how long a follower may serve. The hosts know it too, and so know how long "everywhere" can take. */
export class FollowerLease {
  readonly id = randomBytes(8).toString("hex");
  /** When the last renewal that counted was sent, in milliseconds since 1970. */
  confirmedAt = 0;
  /** The monotonic clock cannot be set back, and the wall clock keeps running while a machine sleeps. */
  private endsAt = 0;
  private endsAtByWall = 0;
  private releases = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly session: Session,
    private readonly terms: LeaseTerms,
    private readonly onLapse: () => void,
  ) {}

  isHeld(): boolean {
    return performance.now() < this.endsAt && Date.now() < this.endsAtByWall;
  }

  /**
   * A renewal runs from before it was sent, and counts only once the log's head has been reached after it
   * was stored. So for any commit, either a host sees the renewal and waits, or the follower has the commit.
   */
  async renew(counters: Lease["counters"], reachHead: () => Promise<void>): Promise<void> {
    const { releases } = this;
    const { maxStalenessMs } = this.terms;
    const [sentAt, sentAtByWall] = [performance.now(), Date.now()];
    await this.write(maxStalenessMs, counters);
    await reachHead();
    if (this.releases !== releases || sentAt + maxStalenessMs < this.endsAt) return;
    this.endsAt = sentAt + maxStalenessMs;
    this.endsAtByWall = sentAtByWall + maxStalenessMs;
    this.confirmedAt = sentAtByWall;
    this.watchForLapse();
  }

  /** Spares whoever waits for "everywhere". If it is lost, they wait for the lease to run out. */
  async release(): Promise<void> {
    this.releases++;
    this.endsAt = 0;
    clearTimeout(this.timer);
    await this.write(0, {}).catch(ignore);
  }

  private watchForLapse(): void {
    clearTimeout(this.timer);
    // A timer can fire a little early.
    const check = (): void => (this.isHeld() ? this.watchForLapse() : this.onLapse());
    this.timer = setTimeout(check, Math.max(1, this.endsAt - performance.now()));
  }

  private async write(ttlMs: number, counters: Lease["counters"]): Promise<void> {
    const { js, caller } = this.session;
    const { projection, serveStale } = this.terms;
    if (serveStale) return;
    const lease: Lease = { ttlMs, projection: projection.name, version: projection.version, counters };
    await js.publish(js.names.lease(caller, this.id).subject, JSON.stringify(lease));
  }
}
