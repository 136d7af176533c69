import { Condition } from "../../base/condition.js";
import { LatchlogError } from "../../base/errors.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { type Lease, leaseSchema, tryParse } from "../../log/lease.js";
import type { JetStream } from "../../nats/jetstream.js";
import { StreamReader } from "../../nats/stream-reader.js";
import { hostCaller } from "../../nats/subject-names.js";
import type { FollowerLease } from "../../protocol/messages.js";

const barrierMs = 2000;

export interface TrackedLease {
  readonly id: string;
  readonly caller: string;
  lease: Lease;
  /** On this host's monotonic clock, from when it read the renewal: so never before the follower's own. */
  expiresAt: number;
  /** The last commit that it has acknowledged in each partition. */
  readonly acknowledged: Map<string, number>;
}

/** The followers that may be serving, from a standing read of the lease stream. */
export class LeaseTracker {
  /** By caller and lease ID. */
  readonly holders = new Map<string, TrackedLease>();
  readonly changed = new Condition(systemRuntime);
  /** The calls of `current` that are under way, oldest first. */
  private readonly queries = new Set<{ readonly askedAt: number }>();
  private reader: StreamReader;
  private readSeq = 0;
  private prunedAt = 0;
  private stopped = false;

  constructor(
    private readonly js: JetStream,
    private readonly onLapse: (projection: string) => void,
  ) {
    this.reader = new StreamReader(js, js.names.lease(), 0);
    void this.follow();
  }

  get status(): FollowerLease[] {
    const now = performance.now();
    return [...this.holders.values()]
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

  /** Every holder whose lease was running when this was called, and perhaps some that came later. */
  async current(): Promise<TrackedLease[]> {
    const query = { askedAt: performance.now() };
    this.queries.add(query);
    try {
      await this.catchUp();
      return [...this.holders.values()].filter(({ expiresAt }) => expiresAt > query.askedAt);
    } finally {
      this.queries.delete(query);
    }
  }

  stop(): void {
    this.stopped = true;
    this.reader.close();
    this.changed.notifyAll();
  }

  /** Resolves once every renewal stored before the call is known here. A write proves that; a read would not. */
  private async catchUp(): Promise<void> {
    const { reader } = this;
    const seq = await this.js.publish(this.js.names.lease(hostCaller, "barrier").subject, "");
    if (await this.changed.until(() => this.reader === reader && this.readSeq >= seq, barrierMs)) return;
    reader.reopen();
    throw new LatchlogError("unavailable", "the followers' leases cannot be read");
  }

  private async follow(): Promise<void> {
    while (!this.stopped) {
      try {
        for (const { subject, seq, data } of await this.reader.next()) {
          this.note(subject, tryParse(leaseSchema, data));
          this.readSeq = seq;
        }
        this.prune();
        this.changed.notifyAll();
      } catch {
        // The stream is missing or new. The holders that are known stay until their time is up.
        this.readSeq = 0;
        if (!this.stopped) await this.changed.wait(1000);
        if (!this.stopped) this.reader = new StreamReader(this.js, this.js.names.lease(), 0);
      }
    }
  }

  private note(subject: string, lease: Lease | undefined): void {
    if (lease === undefined) return;
    const [, , caller = "", id = ""] = subject.split(".");
    const expiresAt = performance.now() + lease.ttlMs;
    const holder = this.holders.get(`${caller}.${id}`) ?? {
      id,
      caller,
      lease,
      expiresAt,
      acknowledged: new Map(),
    };
    this.holders.set(`${caller}.${id}`, Object.assign(holder, { lease, expiresAt }));
  }

  private prune(): void {
    const now = performance.now();
    if (now - this.prunedAt < 1000) return;
    this.prunedAt = now;
    const [oldest] = this.queries;
    for (const [name, { expiresAt, lease }] of this.holders) {
      if (expiresAt > (oldest?.askedAt ?? now)) continue;
      this.holders.delete(name);
      if (lease.ttlMs > 0) this.onLapse(lease.projection);
    }
  }
}
