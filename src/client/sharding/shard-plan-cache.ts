import { ignore } from "../../engine/base/errors.js";
import type { TimerHandle } from "../../engine/base/runtime.js";
import { type Following, follow } from "../../engine/follower/follow.js";
import type { ShardPlan } from "../../engine/model/sharding/shard-plan.js";
import type { Connection } from "../../engine/protocol/connection.js";
import { planIndex } from "../../projections/sharding/plan-index.js";

/** Wait this long before loading the shard plans, so that short-lived clients never pay for them. */
const startAfterMs = 500;
const retryAfterMs = 60_000;

/**
 * Caches the tenants' shard plans, for routing. It starts a follower after the first sharded command is
 * routed. Until that has caught up, or if this caller may not read the routing log, the hosts forward any
 * command that reaches the wrong partition.
 */
export class ShardPlanCache {
  private index: Following<ReturnType<typeof planIndex.reads>> | undefined;
  private timer: TimerHandle | undefined;
  private closed = false;

  constructor(private readonly connection: Connection) {}

  readonly hints = (tenant: string, group: string): ShardPlan | undefined => {
    if (this.timer === undefined && this.index === undefined) this.startIn(startAfterMs);
    return this.index?.plan(tenant, group, this.connection.deployment.layout.regions);
  };

  /**
   * Loads the plans now. A host calls it, because it should know the plans before it routes a key. If the
   * routing log stays unreadable, this resolves anyway, so that the host can serve everything else. The plans
   * are then loaded lazily, as for a client.
   */
  async load(): Promise<void> {
    await this.connection.js.retry(() => this.start()).catch(ignore);
  }

  async close(): Promise<void> {
    this.closed = true;
    this.timer?.cancel();
    await this.index?.close();
  }

  private startIn(ms: number): void {
    if (!this.closed)
      this.timer = this.connection.js.runtime.setTimeout(
        () => this.start().catch(() => this.startIn(retryAfterMs)),
        ms,
        { background: true },
      );
  }

  private async start(): Promise<void> {
    this.index = await follow(this.connection, planIndex, { allTenants: true, serveStale: true }, "");
    if (this.closed) await this.index.close().catch(ignore);
  }
}
