import { ignore } from "../../engine/base/errors.js";
import { type Following, follow } from "../../engine/follower/follow.js";
import type { ShardPlan } from "../../engine/model/sharding/shard-plan.js";
import type { Connection } from "../../engine/protocol/connection.js";
import { planIndex } from "../../projections/sharding/plan-index.js";

/** A client that is gone by then is better off without. */
const startAfterMs = 500;
const retryAfterMs = 60_000;

/**
 * What this process knows of the tenants' sharding. It begins to follow when a sharded command is first
 * routed. Until it has caught up, or if it may not read that log, hosts pass commands on where need be.
 */
export class ShardPlanCache {
  private index: Following<ReturnType<typeof planIndex.reads>> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(private readonly connection: Connection) {}

  readonly hints = (tenant: string, group: string): ShardPlan | undefined => {
    if (this.timer === undefined && this.index === undefined) this.startIn(startAfterMs);
    return this.index?.plan(tenant, group, this.connection.deployment.layout.regions);
  };

  /**
   * For a host, which should not place a key before it knows. A routing log that stays unreadable does not
   * keep it from serving the rest: it then begins again as for a client.
   */
  async load(): Promise<void> {
    await this.connection.js.retry(() => this.start()).catch(ignore);
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.timer);
    await this.index?.close();
  }

  private startIn(ms: number): void {
    if (!this.closed)
      this.timer = setTimeout(() => this.start().catch(() => this.startIn(retryAfterMs)), ms).unref();
  }

  private async start(): Promise<void> {
    this.index = await follow(this.connection, planIndex, { allTenants: true, serveStale: true }, "");
    if (this.closed) await this.index.close().catch(ignore);
  }
}
