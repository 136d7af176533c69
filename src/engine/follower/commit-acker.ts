import type { Subscription } from "@nats-io/transport-node";
import { askSchema, tryParse } from "../log/lease.js";
import { formatPosition, parsePosition } from "../log/position.js";
import type { Connection } from "../protocol/connection.js";
import type { Replica } from "./replica.js";

/** Answers a host that asks whether a commit has been applied, so that it need not wait for the lease to end. */
export class CommitAcker {
  private readonly asks: Subscription[];
  /** For each partition, a commit that a host is waiting to hear about. */
  private readonly asked = new Map<string, number>();

  constructor(
    private readonly connection: Connection,
    private readonly lease: string,
    private readonly serving: () => Replica,
    private readonly onBehind: () => void,
  ) {
    const { js } = connection;
    const groups = new Set(Array.from(serving().cursors.values(), ({ log }) => log.partition.group));
    // If NATS forbids this subscription, hosts learn of a commit from the next renewal instead.
    this.asks = Array.from(groups, (group) =>
      js.nats.subscribe(js.names.subject("ask", group), {
        callback: (error, { data }) => (error ? undefined : this.hear(tryParse(askSchema, data)?.position)),
      }),
    );
  }

  /** Tells the hosts of each commit that they asked about and that has now been applied. */
  send(): void {
    const { js, caller } = this.connection;
    if (this.asked.size === 0 || js.nats.isClosed()) return;
    const { cursors: tracks, deployment } = this.serving();
    for (const [partition, wanted] of this.asked) {
      const counter = tracks.get(partition)?.applied.counter ?? -1;
      if (counter < wanted) continue;
      this.asked.delete(partition);
      const position = formatPosition({ log: deployment.log, partition, counter });
      js.nats.publish(js.names.subject("ack", caller), JSON.stringify({ lease: this.lease, position }));
    }
  }

  close(): void {
    if (!this.connection.js.nats.isClosed()) for (const ask of this.asks) ask.unsubscribe();
  }

  private hear(text: string | undefined): void {
    try {
      const { partition, counter } = parsePosition(text);
      if (!this.serving().cursors.has(partition)) return;
      this.asked.set(partition, counter);
      this.send();
      if (this.asked.has(partition)) this.onBehind();
    } catch {
      // It was not a host's question.
    }
  }
}
