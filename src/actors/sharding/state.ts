import type { z } from "zod";
import { defaultPlan, type Generation, type ShardPlan } from "../../engine/model/sharding/shard-plan.js";
import type { annotations, generationConfig } from "../../events/sharding/sharding.js";

export type GenerationConfig = z.infer<typeof generationConfig>;
export type GroupSharding = GenerationConfig["groups"][string];
export type Annotations = z.infer<typeof annotations>;

export interface PastGeneration extends GenerationConfig {
  /** When the generation was retired. Before that, it is when the generation will be retired if it is empty. */
  readonly validUntil?: number | undefined;
  readonly retired: boolean;
}

export interface ShardingState extends Annotations {
  readonly status: "configured";
  readonly revision: number;
  /** Undefined until the first migration, because the default depends on the deployment's regions. */
  readonly current?: GenerationConfig | undefined;
  /** The past generations, newest first. */
  readonly earlier: readonly PastGeneration[];
}

export function currentOf(
  { current }: Pick<ShardingState, "current">,
  regions: readonly string[],
): GenerationConfig {
  if (current !== undefined) return current;
  const [{ generation, shards, shares }] = defaultPlan(regions).generations;
  return { generation, shards, shares, groups: {} };
}

export function groupIn({ groups, shards }: GenerationConfig, group: string): GroupSharding {
  return (Object.hasOwn(groups, group) && groups[group]) || { shards, overrides: {}, salts: [] };
}

/** Returns an actor's shard count, which is its override or else its group's count. */
export function countOf(generationConfig: GenerationConfig, group: string, actor: string): number {
  const { overrides, shards } = groupIn(generationConfig, group);
  return (Object.hasOwn(overrides, actor) && overrides[actor]) || shards;
}

/** Builds the shard plan that one group's partitions use for routing. */
export function planOf(state: ShardingState, regions: readonly string[], group: string): ShardPlan {
  const generationOf = (each: GenerationConfig, retired: boolean): Generation => {
    const { generation, shares } = each;
    const { shards, overrides, salts } = groupIn(each, group);
    // Omit a retired generation's salts. They only place keys, and a retired generation is used only to
    // validate IDs.
    return { generation, shards, shares, overrides, salts: retired ? [] : salts, retired };
  };
  return {
    revision: state.revision,
    generations: [
      generationOf(currentOf(state, regions), false),
      ...state.earlier.map((each) => generationOf(each, each.retired)),
    ],
  };
}
