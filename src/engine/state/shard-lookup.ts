import type { Group } from "../model/group.js";
import { isolate } from "../model/isolation.js";
import { type KeptPlan, planKeeperOf } from "../model/sharding/shard-plan-actor.js";
import type { Rows } from "../model/rows.js";
import { type Order, ShardContext, type World } from "./context.js";
import { assertDecision } from "./execute.js";

/** The plan that this partition has committed for a tenant, if it has ever been given one. */
export function keptPlan(world: World, group: Group, tenant: string): KeptPlan | undefined;
export function keptPlan({ store }: World, group: Group, tenant: string): unknown {
  return store.find(planKeeperOf(group), tenant, "")?.rows.get("")?.value;
}

/**
 * Whether the shard that a command is addressed to holds what the command is about. For a per-shard
 * actor that is any row which its handler reads. Handlers are pure, so one can be run to find out.
 */
export function holds(world: World, order: Order, now: number): boolean {
  const { actor, command, address } = order;
  const { tenant, key, shard } = address;
  if (actor.per === "key") {
    // Actors that share a key can be changed together, so they stay together.
    return [...world.registry.actors.values()].some(
      (each) =>
        each.per === "key" && world.store.find(each, tenant, shard?.id ?? "")?.get(key, now) !== undefined,
    );
  }
  const context = new ShardContext(world, order, now, undefined);
  const rows = context.rowsOf(actor);
  let found = false;
  const watched: Rows<unknown> = {
    ...rows,
    get(row) {
      const value = rows.get(row);
      found ||= value !== undefined;
      return value;
    },
  };
  // The handler will run again, and must then find its input unchanged.
  assertDecision(command.decide(watched, isolate(actor, order.input), context), order);
  return found;
}
