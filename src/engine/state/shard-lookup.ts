import type { Group } from "../model/group.js";
import type { Rows } from "../model/rows.js";
import { type CommittedPlan, shardPlanActorOf } from "../model/sharding/shard-plan-actor.js";
import { isolate } from "../model/user-code/isolate.js";
import { type ExecutionContext, type RoutedCommand, ShardContext } from "./context.js";
import { assertDecision } from "./execute.js";

/** Returns the shard plan that this partition has committed for a tenant, or undefined if there is none. */
export function committedPlanOf(
  execution: ExecutionContext,
  group: Group,
  tenant: string,
): CommittedPlan | undefined;
export function committedPlanOf({ store }: ExecutionContext, group: Group, tenant: string): unknown {
  return store.find(shardPlanActorOf(group), tenant, "")?.rows.get("")?.value;
}

/**
 * Whether a command's state exists in the shard that the command is addressed to. For a per-shard actor, this
 * runs the handler and checks whether any row that it reads exists. That trial run is safe, because handlers have
 * no side effects.
 */
export function shardHasKey(execution: ExecutionContext, routed: RoutedCommand, now: number): boolean {
  const { actor, command, address } = routed;
  const { tenant, key, shard } = address;
  if (actor.per === "key") {
    // Check every per-key actor. One command can change several actors that share a key, so they must stay in one
    // shard.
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
  // Pass a copy of the input, because the handler will run again with the original.
  assertDecision(command.decide(trackedRows, isolate(actor, routed.input), context), routed);
  return found;
}
