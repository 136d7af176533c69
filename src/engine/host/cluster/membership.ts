import { hash } from "node:crypto";
import { z } from "zod";
import { Condition } from "../../base/condition.js";
import type { TimerHandle } from "../../base/runtime.js";
import { tryParse } from "../../log/lease.js";
import { type JetStream, natsFailure } from "../../nats/jetstream.js";
import type { Partition } from "../../routing/layout.js";

const heartbeatMs = 400;
const failedAfterMs = 1300;

const heartbeatSchema = z.object({
  id: z.string(),
  log: z.string(),
  region: z.string().optional(),
  /** The groups that the host offers to serve. It offers none while it is stopping, or while its clock is wrong. */
  groups: z.array(z.string()),
  /** The partitions that the host has failed to load, and leaves to other hosts for now. */
  declined: z.array(z.string()),
  /** The epoch of each partition that the host owns. */
  owned: z.record(z.string(), z.int()),
});

export type Heartbeat = z.infer<typeof heartbeatSchema>;

/** Something that one host is assigned to run: a partition, or the intake. */
export type Assignment = Pick<Partition, "group" | "region" | "name">;

/**
 * Ranks the hosts that offer to serve a partition, by rendezvous hashing. A host in the partition's region comes first,
 * and then the highest hash of host and partition wins. So a host that joins or leaves moves only its own share of the
 * partitions. The first host is the preferred owner, and the second is the standby.
 */
function rankHosts(heartbeats: readonly Heartbeat[], { group, region, name }: Assignment): string[] {
  return heartbeats
    .filter(({ groups, declined }) => groups.includes(group) && !declined.includes(name))
    .map((host) => ({
      id: host.id,
      rank: `${Number(host.region === region)}${hash("sha256", `${host.id} ${name}`)}`,
    }))
    .sort((a, b) => (a.rank > b.rank ? -1 : 1))
    .map(({ id }) => id);
}

export function preferredOwner(heartbeats: readonly Heartbeat[], assignment: Assignment): string | undefined {
  return rankHosts(heartbeats, assignment)[0];
}

/**
 * Failure detection: tracks which hosts are alive. Heartbeats go over core NATS, which keeps working during a
 * JetStream election. Membership only decides who should own a partition. If two hosts disagree about that,
 * fencing still lets only one of them write.
 */
export class Membership {
  /** Notified when a host joins, leaves, or sends a heartbeat with new content. */
  readonly changed: Condition;
  private readonly others = new Map<string, { heartbeat: Heartbeat; text: string; heardAt: number }>();
  private own: Heartbeat;
  private ownHeardAt: number;
  /** Since when this host has received its own heartbeats without a gap. */
  private listeningSince: number;
  private readonly subject: string;
  private readonly timer: TimerHandle;

  constructor(
    private readonly js: JetStream,
    private readonly describe: () => Heartbeat,
    onFailure: (error: Error) => void,
  ) {
    this.changed = new Condition(js.runtime);
    this.ownHeardAt = this.listeningSince = js.runtime.monotonicNow();
    this.own = describe();
    this.subject = js.names.subject("hosts", "beat");
    js.nats.subscribe(this.subject, {
      callback: (error, message) => {
        if (error) onFailure(natsFailure(error, `subscribe to ${this.subject}`));
        else this.receive(tryParse(heartbeatSchema, message.data));
      },
    });
    this.timer = js.runtime.setInterval(() => this.announce(), heartbeatMs);
    this.announce();
  }

  get heartbeats(): Heartbeat[] {
    return [this.own, ...Array.from(this.others.values(), ({ heartbeat }) => heartbeat)];
  }

  get isConnected(): boolean {
    return this.js.runtime.monotonicNow() - this.ownHeardAt < failedAfterMs;
  }

  prefersMe(assignment: Assignment): boolean {
    return preferredOwner(this.heartbeats, assignment) === this.own.id;
  }

  /** Whether this host would become the preferred owner if the current one failed. */
  ranksMeSecond(assignment: Assignment): boolean {
    return rankHosts(this.heartbeats, assignment)[1] === this.own.id;
  }

  /** The highest epoch at which another live host claims the partition, or 0 if none does. */
  rivalEpoch(name: string): number {
    return Math.max(0, ...this.heartbeats.slice(1).map(({ owned }) => owned[name] ?? 0));
  }

  /** Sends a heartbeat now. */
  announce(): void {
    const heartbeat = this.describe();
    const text = JSON.stringify(heartbeat);
    const hasChanged = text !== JSON.stringify(this.own);
    this.own = heartbeat;
    if (!this.js.nats.isClosed()) this.js.nats.publish(this.subject, text);
    if (hasChanged) this.changed.notifyAll();
  }

  stop(): void {
    this.timer.cancel();
  }

  private receive(heartbeat: Heartbeat | undefined): void {
    if (heartbeat?.log !== this.own.log) return;
    const now = this.js.runtime.monotonicNow();
    if (heartbeat.id === this.own.id) {
      this.receiveOwn(now);
      return;
    }
    const known = this.others.get(heartbeat.id);
    const text = JSON.stringify(heartbeat);
    this.others.set(heartbeat.id, { heartbeat, text, heardAt: now });
    if (known === undefined) this.announce();
    if (known?.text !== text) this.changed.notifyAll();
  }

  /**
   * A host treats a silent peer as failed only while its own heartbeats keep coming back. Otherwise this host may
   * be the one that was cut off or paused.
   */
  private receiveOwn(now: number): void {
    if (now - this.ownHeardAt > failedAfterMs) this.listeningSince = now;
    this.ownHeardAt = now;
    for (const [id, { heardAt }] of this.others) {
      if (now - Math.max(heardAt, this.listeningSince) < failedAfterMs) continue;
      this.others.delete(id);
      this.changed.notifyAll();
    }
  }
}
