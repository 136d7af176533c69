import { createMachine } from "xstate";
import { z } from "zod";
import { defineActor } from "../actor.js";
import { command } from "../command.js";
import { accept } from "../decision.js";
import { defineEvents } from "../events.js";
import type { Group } from "../group.js";
import type { Actor } from "../types.js";
import { planSchema, type ShardPlan } from "./shard-plan.js";

export interface CommittedPlan {
  readonly status: "kept";
  readonly plan: ShardPlan;
  /** When the current generation became that, in this partition. */
  readonly since: number;
}

const lifecycle = createMachine({
  initial: "absent",
  states: { absent: { on: { Installed: "kept" } }, kept: { on: { Installed: "kept" } } },
});

const planActors = new Map<string, Actor>();

/**
 * The actor by which each partition of a sharded group holds a tenant's plan in its own log. Whoever owns
 * the partition therefore knows which of its shards are closed to new keys, however stale its other news.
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
  // No user's actor can have a colon in its name.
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
