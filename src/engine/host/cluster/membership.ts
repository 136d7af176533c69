import { hash } from "node:crypto";
import { z } from "zod";
import { Condition } from "../../base/condition.js";
import { systemRuntime } from "../../base/system-runtime.js";
import { tryParse } from "../../log/lease.js";
import { type JetStream, natsFailure } from "../../nats/jetstream.js";
import type { Partition } from "../../routing/layout.js";

const heartbeatMs = 400;
const deadAfterMs = 1300;

const heartbeatSchema = z.object({
  id: z.string(),
  log: z.string(),
  region: z.string().optional(),
  /** The groups that it offers to serve: none while it is leaving, or its clock is wrong. */
  groups: z.array(z.string()),
  /** Partitions that it has failed to load. */
  declined: z.array(z.string()),
  /** The epoch of each partition that it owns. */
  owned: z.record(z.string(), z.int()),
});

export type Heartbeat = z.infer<typeof heartbeatSchema>;

export type Assignment = Pick<Partition, "group" | "region" | "name">;

/** Who should own a partition: of those that offer, a host of its region, then the highest hash. */
export function preferredOwner(
  beats: Iterable<Heartbeat>,
  { group, region, name }: Assignment,
): string | undefined {
  let best: { id: string; rank: string } | undefined;
  for (const beat of beats) {
    if (!beat.groups.includes(group) || beat.declined.includes(name)) continue;
    const rank = `${Number(beat.region === region)}${hash("sha256", `${beat.id} ${name}`)}`;
    if (best === undefined || rank > best.rank) best = { id: beat.id, rank };
  }
  return best?.id;
}

/**
 * The hosts that are alive. Heartbeats go over core NATS, which keeps working through a JetStream
 * election. They only say who should own a partition: two hosts that disagree are kept safe by the fence.
 */
export class Membership {
  /** Rings when a host comes, goes or says something new. */
  readonly changed = new Condition(systemRuntime);
  private readonly others = new Map<string, { beat: Heartbeat; text: string; heardAt: number }>();
  private own: Heartbeat;
  private echoAt = performance.now();
  /** Since when this host has heard its own beats without a break. */
  private listeningSince = performance.now();
  private readonly subject: string;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly js: JetStream,
    private readonly describe: () => Heartbeat,
    onFailure: (error: Error) => void,
  ) {
    this.own = describe();
    this.subject = js.names.subject("hosts", "beat");
    js.nats.subscribe(this.subject, {
      callback: (error, message) => {
        if (error) onFailure(natsFailure(error, `subscribe to ${this.subject}`));
        else this.hear(tryParse(heartbeatSchema, message.data));
      },
    });
    this.timer = setInterval(() => this.announce(), heartbeatMs);
    this.announce();
  }

  get heartbeats(): Heartbeat[] {
    return [this.own, ...Array.from(this.others.values(), ({ beat }) => beat)];
  }

  get isConnected(): boolean {
    return performance.now() - this.echoAt < deadAfterMs;
  }

  prefersMe(seat: Assignment): boolean {
    return preferredOwner(this.heartbeats, seat) === this.own.id;
  }

  /** The highest epoch at which another live host claims a partition; 0 if none does. */
  rivalEpoch(name: string): number {
    return Math.max(0, ...this.heartbeats.slice(1).map(({ owned }) => owned[name] ?? 0));
  }

  announce(): void {
    const beat = this.describe();
    const text = JSON.stringify(beat);
    const isNews = text !== JSON.stringify(this.own);
    this.own = beat;
    if (!this.js.nats.isClosed()) this.js.nats.publish(this.subject, text);
    if (isNews) this.changed.notifyAll();
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private hear(beat: Heartbeat | undefined): void {
    if (beat?.log !== this.own.log) return;
    const now = performance.now();
    if (beat.id === this.own.id) {
      this.hearEcho(now);
      return;
    }
    const known = this.others.get(beat.id);
    const text = JSON.stringify(beat);
    this.others.set(beat.id, { beat, text, heardAt: now });
    if (known === undefined) this.announce();
    if (known?.text !== text) this.changed.notifyAll();
  }

  /** Another's silence counts only while this host hears itself: else it is the one that was cut off or paused. */
  private hearEcho(now: number): void {
    if (now - this.echoAt > deadAfterMs) this.listeningSince = now;
    this.echoAt = now;
    for (const [id, { heardAt }] of this.others) {
      if (now - Math.max(heardAt, this.listeningSince) < deadAfterMs) continue;
      this.others.delete(id);
      this.changed.notifyAll();
    }
  }
}
