import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../actor.js";
import { command } from "../command.js";
import { accept } from "../decision.js";
import { defineEvents } from "../events.js";
import type { Group } from "../group.js";
import type { Actor } from "../types.js";
import { planSchema, type ShardPlan } from "./shard-plan.js";

/** The state of a shard plan actor: one partition's copy of a tenant's plan. */
export interface CommittedPlan {
  readonly status: "kept";
  readonly plan: ShardPlan;
  /** The time when this partition first committed the current generation. */
  readonly since: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: { absent: { on: { Installed: "kept" } }, kept: { on: { Installed: "kept" } } },
});

const planActors = new Map<string, Actor>();

/**
 * Returns the actor that stores a tenant's shard plan in each partition of a sharded group. The plan is in the
 * partition's own log. Its owner therefore always knows which shards are closed to new keys, even if the host's
 * cached plan is stale.
 */
export function shardPlanActorOf(group: Group): Actor {
  let actor = planActors.get(group.name);
  if (actor === undefined) {
    actor = defineShardPlanActor(group);
    planActors.set(group.name, actor);
  }
  return actor;
}

export function isShardPlanActor(actor: Actor): boolean {
  return planActors.get(actor.group.name) === actor;
}

function defineShardPlanActor(group: Group): Actor {
  const events = defineEvents("plan", { Installed: z.object({ plan: planSchema }) });
  // The colon prevents a name clash, because a user's actor cannot have one in its name.
  const name = `plan:${group.name}`;
  const install = command.upsert({
    input: planSchema,
    internal: true,
    decide: (committed: CommittedPlan | undefined, plan) =>
      plan.revision > (committed?.plan.revision ?? 0)
        ? accept({ ...events.Installed({ plan }), actor: name })
        : accept(),
  });
  const singleton = defineActor({
    events,
    group: { ...group, placement: "tenant" },
    per: "tenant",
    lifecycle,
    create: { Installed: ({ plan }, { time }) => ({ plan, since: time }) },
    evolve: {
      Installed: (committed: CommittedPlan, { plan }, { time }) => {
        const isSameGeneration = plan.generations[0].generation === committed.plan.generations[0].generation;
        return { plan, since: isSameGeneration ? committed.since : time };
      },
    },
    commands: { install },
  });
  return { ...singleton, name, group, commands: { install } };
}
