import type { z } from "zod";
import type { division, remarks } from "../../events/sharding/sharding.js";
import { defaultPlan, type Generation, type Plan } from "../../engine/model/sharding/shard-plan.js";

export type Division = z.infer<typeof division>;
export type GroupDivision = Division["groups"][string];
export type Remarks = z.infer<typeof remarks>;

export interface Earlier extends Division {
  /** When it is to be retired, if it is empty by then; or when it was. */
  readonly validUntil?: number | undefined;
  readonly retired: boolean;
}

export interface ShardingState extends Remarks {
  readonly status: "configured";
  readonly revision: number;
  /** Not set until the first migration: the default depends on the deployment's regions. */
  readonly current?: Division | undefined;
  /** Newest first. */
  readonly earlier: readonly Earlier[];
}

export function currentOf({ current }: Pick<ShardingState, "current">, regions: readonly string[]): Division {
  if (current !== undefined) return current;
  const [{ generation, shards, shares }] = defaultPlan(regions).generations;
  return { generation, shards, shares, groups: {} };
}

export function groupIn({ groups, shards }: Division, group: string): GroupDivision {
  return (Object.hasOwn(groups, group) && groups[group]) || { shards, overrides: {}, salts: [] };
}

export function countOf(division: Division, group: string, actor: string): number {
  const { overrides, shards } = groupIn(division, group);
  return (Object.hasOwn(overrides, actor) && overrides[actor]) || shards;
}

export function planOf(state: ShardingState, regions: readonly string[], group: string): Plan {
  const generationOf = (each: Division | Earlier): Generation => {
    const { generation, shares } = each;
    const { shards, overrides, salts } = groupIn(each, group);
    // Salts place keys, and a retired generation only has IDs to check.
    const retired = "retired" in each && each.retired;
    return { generation, shards, shares, overrides, salts: retired ? [] : salts, retired };
  };
  return {
    revision: state.revision,
    generations: [generationOf(currentOf(state, regions)), ...state.earlier.map(generationOf)],
  };
}
