import { sharding } from "../../actors/sharding/index.js";
import { planOf, type ShardingState } from "../../actors/sharding/state.js";
import { defineProjection, mirror } from "../../engine/model/projection.js";
import type { ShardPlan } from "../../engine/model/sharding/shard-plan.js";

type Tenants = Map<string, { readonly state: ShardingState; readonly plans: Map<string, ShardPlan> }>;

/**
 * A projection of each tenant's shard plans, which clients and hosts use to route commands. A stale plan
 * costs an extra hop, but never loses a key.
 */
export const planIndex = defineProjection({
  name: "planIndex",
  initial: (): Tenants => new Map(),
  folds: () => [
    mirror(sharding, {
      get: (tenants: Tenants, { tenant }) => tenants.get(tenant)?.state,
      set: (tenants, { tenant }, state) => state && void tenants.set(tenant, { state, plans: new Map() }),
    }),
  ],
  reads: (tenants, freshness) => ({
    plan(tenant: string, group: string, regions: readonly string[]): ShardPlan | undefined {
      // Calling `isFresh` tells the follower that this read handles staleness itself, so the follower does
      // not throw `stale`. The last known plan is better than the default one.
      freshness.isFresh();
      const known = tenants.get(tenant);
      if (known === undefined) return undefined;
      const plan = known.plans.get(group) ?? planOf(known.state, regions, group);
      known.plans.set(group, plan);
      return plan;
    },
  }),
});
