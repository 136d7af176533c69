import type { Subscription } from "@nats-io/transport-node";
import { ackRequestSchema, tryParse } from "../log/lease.js";
import { formatPosition, parsePosition } from "../log/position.js";
import type { Connection } from "../protocol/connection.js";
import type { Replica } from "./replica.js";

/**
 * Acknowledges commits to hosts. A host asks for an acknowledgement when a caller waits with `until: "everywhere"`.
 * The acknowledgement saves the host from waiting until the follower's lease is renewed or expires.
 */
export class CommitAcker {
  private readonly subscriptions: Subscription[];
  /** For each partition, the counter of the commit that a host has asked this follower to acknowledge. */
  private readonly requestedCounters = new Map<string, number>();

  constructor(
    private readonly connection: Connection,
    private readonly leaseId: string,
    private readonly currentReplica: () => Replica,
    private readonly onBehind: () => void,
  ) {
    const { js } = connection;
    const groups = new Set(Array.from(currentReplica().cursors.values(), ({ log }) => log.partition.group));
    // If NATS forbids this subscription, hosts learn the follower's progress from its next lease renewal instead.
    this.subscriptions = Array.from(groups, (group) =>
      js.nats.subscribe(js.names.subject("ask", group), {
        callback: (error, { data }) =>
          error ? undefined : this.onAckRequest(tryParse(ackRequestSchema, data)?.position),
      }),
    );
  }

  /** Acknowledges each requested commit that the follower has now applied. */
  send(): void {
    const { js, caller } = this.connection;
    if (this.requestedCounters.size === 0 || js.nats.isClosed()) return;
    const { cursors, deployment } = this.currentReplica();
    for (const [partition, wanted] of this.requestedCounters) {
      const counter = cursors.get(partition)?.applied.counter;
      if (counter === undefined || counter < wanted) continue;
      this.requestedCounters.delete(partition);
      const position = formatPosition({ log: deployment.log, partition, counter });
      js.nats.publish(js.names.subject("ack", caller), JSON.stringify({ lease: this.leaseId, position }));
    }
  }

  close(): void {
    if (!this.connection.js.nats.isClosed())
      for (const subscription of this.subscriptions) subscription.unsubscribe();
  }

  private onAckRequest(text: string | undefined): void {
    try {
      const { partition, counter } = parsePosition(text);
      if (!this.currentReplica().cursors.has(partition)) return;
      this.requestedCounters.set(partition, counter);
      this.send();
      if (this.requestedCounters.has(partition)) this.onBehind();
    } catch {
      // Ignore a malformed request, which cannot have come from a host.
    }
  }
}
