import { Condition } from "../../base/condition.js";
import { LatchlogError, messageOf } from "../../base/errors.js";
import { type Lease, leaseSchema, tryParse } from "../../log/lease.js";
import type { JetStream } from "../../nats/jetstream.js";
import { isRefusal } from "../../nats/refusals.js";
import { StreamReader } from "../../nats/stream-reader.js";
import { hostCaller } from "../../nats/subject-names.js";
import type { LeaseStatus } from "../../protocol/messages.js";

const barrierMs = 2000;

export interface TrackedLease {
  readonly id: string;
  readonly caller: string;
  lease: Lease;
  /**
   * On this host's monotonic clock. The host counts from when it read the renewal, so this is never earlier than
   * the follower's own expiry.
   */
  expiresAt: number;
  /** The last commit that the follower has acknowledged in each partition. */
  readonly acknowledged: Map<string, number>;
}

/**
 * Tracks the followers' leases by reading the lease stream continuously. A follower may serve reads only while it
 * holds a lease.
 */
export class LeaseTracker {
  /** The keys are `<caller>.<lease ID>`. */
  readonly byId = new Map<string, TrackedLease>();
  readonly changed: Condition;
  /** Set while NATS refuses to let this host read the leases. */
  problem: string | undefined;
  /** The calls of `current` that are under way, oldest first. */
  private readonly queries = new Set<{ readonly askedAt: number }>();
  private reader: StreamReader;
  private readSeq = 0;
  private prunedAt = 0;
  private isStopped = false;

  constructor(
    private readonly js: JetStream,
    private readonly onLapse: (projection: string) => void,
  ) {
    this.changed = new Condition(js.runtime);
    this.reader = new StreamReader(js, js.names.lease(), 0);
    void this.follow();
  }

  get status(): LeaseStatus[] {
    const now = this.js.runtime.monotonicNow();
    return [...this.byId.values()]
      .filter(({ expiresAt }) => expiresAt > now)
      .map(({ id, caller, lease: { projection, version, counters }, expiresAt }) => ({
        id,
        caller,
        projection,
        version,
        counters,
        expiresInMs: Math.ceil(expiresAt - now),
      }));
  }

  /** Every lease that was unexpired when this was called, and perhaps some later ones. */
  async current(): Promise<TrackedLease[]> {
    const query = { askedAt: this.js.runtime.monotonicNow() };
    this.queries.add(query);
    try {
      await this.catchUp();
      return [...this.byId.values()].filter(({ expiresAt }) => expiresAt > query.askedAt);
    } finally {
      this.queries.delete(query);
    }
  }

  stop(): void {
    this.isStopped = true;
    this.reader.close();
    this.changed.notifyAll();
  }

  /**
   * Resolves once this tracker has read every renewal that was stored before the call. It writes a marker to the
   * stream and waits to read it back, because a read alone could come from a deposed NATS leader.
   */
  private async catchUp(): Promise<void> {
    const { reader } = this;
    const seq = await this.js.publish(this.js.names.lease(hostCaller, "barrier").subject, "");
    if (await this.changed.until(() => this.reader === reader && this.readSeq >= seq, barrierMs)) return;
    reader.reopen();
    throw new LatchlogError("unavailable", "the followers' leases cannot be read");
  }

  private async follow(): Promise<void> {
    while (!this.isStopped) {
      try {
        for (const { subject, seq, data } of await this.reader.next()) {
          this.track(subject, tryParse(leaseSchema, data));
          this.readSeq = seq;
        }
        this.problem = undefined;
        this.prune();
        this.changed.notifyAll();
      } catch (error) {
        // The stream is missing or has been replaced, or NATS refuses the read. The known leases stay until they expire.
        if (isRefusal(error)) this.problem = messageOf(error);
        this.readSeq = 0;
        if (!this.isStopped) await this.changed.wait(1000);
        if (!this.isStopped) this.reader = new StreamReader(this.js, this.js.names.lease(), 0);
      }
    }
  }

  private track(subject: string, lease: Lease | undefined): void {
    if (lease === undefined) return;
    const [, , caller = "", id = ""] = subject.split(".");
    const expiresAt = this.js.runtime.monotonicNow() + lease.ttlMs;
    const tracked = this.byId.get(`${caller}.${id}`) ?? {
      id,
      caller,
      lease,
      expiresAt,
      acknowledged: new Map(),
    };
    this.byId.set(`${caller}.${id}`, Object.assign(tracked, { lease, expiresAt }));
  }

  private prune(): void {
    const now = this.js.runtime.monotonicNow();
    if (now - this.prunedAt < 1000) return;
    this.prunedAt = now;
    const [oldest] = this.queries;
    for (const [name, { expiresAt, lease }] of this.byId) {
      if (expiresAt > (oldest?.askedAt ?? now)) continue;
      this.byId.delete(name);
      if (lease.ttlMs > 0) this.onLapse(lease.projection);
    }
  }
}
