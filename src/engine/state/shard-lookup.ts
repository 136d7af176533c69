import type { Group } from "../model/group.js";
import type { Rows } from "../model/rows.js";
import { type CommittedPlan, shardPlanActorOf } from "../model/sharding/shard-plan-actor.js";
import { isolate } from "../model/user-code/isolate.js";
import { type ExecutionContext, type RoutedCommand, ShardContext } from "./context.js";
import { assertDecision } from "./execute.js";

/** The plan that this partition has committed for a tenant, if it has ever been given one. */
export function committedPlanOf(
  execution: ExecutionContext,
  group: Group,
  tenant: string,
): CommittedPlan | undefined;
export function committedPlanOf({ store }: ExecutionContext, group: Group, tenant: string): unknown {
  return store.find(shardPlanActorOf(group), tenant, "")?.rows.get("")?.value;
}

/**
 * Whether the shard that a command is addressed to holds what the command is about. For a per-shard
 * actor that is any row which its handler reads. Handlers are pure, so one can be run to find out.
 */
export function shardHasKey(execution: ExecutionContext, routed: RoutedCommand, now: number): boolean {
  const { actor, command, address } = routed;
  const { tenant, key, shard } = address;
  if (actor.per === "key") {
    // Actors that share a key can be changed together, so they stay together.
    return [...execution.registry.actors.values()].some(
      (each) =>
        each.per === "key" &&
        execution.store.find(each, tenant, shard?.id ?? "")?.get(key, now) !== undefined,
    );
  }
  const context = new ShardContext(execution, routed, now, undefined);
  const rows = context.rowsOf(actor);
  let found = false;
  const trackedRows: Rows<unknown> = {
    ...rows,
    get(row) {
      const value = rows.get(row);
      found ||= value !== undefined;
      return value;
    },
  };
  // The handler will run again, and must then find its input unchanged.
  assertDecision(command.decide(trackedRows, isolate(actor, routed.input), context), routed);
  return found;
}
