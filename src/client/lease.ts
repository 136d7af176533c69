import { randomBytes } from "node:crypto";
import type { Subscription } from "@nats-io/transport-node";
import { askSchema, type Lease, tryParse } from "../log/lease.js";
import { formatPosition, parsePosition } from "../log/position.js";
import type { Projection } from "../model/projection.js";
import type { Replica } from "./replica.js";
import type { Session } from "./session.js";

/** A follower's standing with the hosts: it says for how long it may be serving, and what it has applied. */
export class FollowerLease {
  private readonly id = randomBytes(8).toString("hex");
  private readonly asks: Subscription[];
  /** For each partition, a commit that a host is waiting to hear about. */
  private readonly asked = new Map<string, number>();

  constructor(
    private readonly session: Session,
    private readonly projection: Projection,
    private readonly serving: () => Replica | undefined,
    private readonly onBehind: () => void,
  ) {
    const { js } = session;
    const groups = new Set(projection.folds.map(({ actor }) => actor.group.name));
    // If NATS forbids this subscription, hosts wait for the lease to run out instead: slower, and as safe.
    this.asks = Array.from(groups, (group) =>
      js.nats.subscribe(js.names.subject("ask", group), {
        callback: (error, { data }) => (error ? undefined : this.hear(tryParse(askSchema, data)?.position)),
      }),
    );
  }

  async write(ttlMs: number, counters: Lease["counters"]): Promise<void> {
    const { js, caller } = this.session;
    const { name, version } = this.projection;
    const lease: Lease = { ttlMs, projection: name, version, counters };
    await js.publish(js.names.lease(caller, this.id).subject, JSON.stringify(lease));
  }

  /** Tells the hosts of each commit that they asked about and that has now been applied. */
  acknowledge(): void {
    if (this.asked.size === 0) return;
    const { js, caller } = this.session;
    const replica = this.serving();
    for (const [partition, wanted] of this.asked) {
      const counter = replica?.tracks.get(partition)?.applied.counter ?? -1;
      if (replica === undefined || counter < wanted || js.nats.isClosed()) continue;
      this.asked.delete(partition);
      const position = formatPosition({ log: replica.deployment.log, partition, counter });
      js.nats.publish(js.names.subject("ack", caller), JSON.stringify({ lease: this.id, position }));
    }
  }

  close(): void {
    if (!this.session.js.nats.isClosed()) for (const ask of this.asks) ask.unsubscribe();
  }

  private hear(text: string | undefined): void {
    try {
      const { partition, counter } = parsePosition(text);
      if (!this.serving()?.tracks.has(partition)) return;
      this.asked.set(partition, counter);
      this.acknowledge();
      if (this.asked.has(partition)) this.onBehind();
    } catch {
      // It was not a host's question.
    }
  }
}
