import { createMachine } from "xstate";
import { z } from "zod";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { defineActor } from "../../engine/model/actor.js";
import { command, query } from "../../engine/model/command.js";
import { accept, type Decision, type Refused, refuse, resultOf } from "../../engine/model/decision.js";
import { defineReaction, type ReactionContext } from "../../engine/model/reaction.js";
import type { PrepareContext } from "../../engine/model/types.js";
import { shardingEvents } from "../../events/sharding/sharding.js";
import { noInput } from "../shared/fields.js";
import { routing } from "../shared/groups.js";
import { type ConfigChange, type GenerationCounts, reconfigure, retire, review } from "./changes.js";
import { describeConfig, type ShardingConfig, shardedGroups } from "./config.js";
import { currentOf, type PastGeneration, planOf, type ShardingState } from "./state.js";

const lifecycle = createMachine({
  initial: "configured",
  states: {
    configured: {
      on: {
        Migrated: "configured",
        Recalled: "configured",
        Annotated: "configured",
        Rescheduled: "configured",
        Retired: "configured",
      },
    },
  },
});

/** The handler validates the configuration, so that an invalid one is recorded as a refusal in the audit log. */
const config = z.custom<ShardingConfig>();
const generation = z.int().min(0).max(limits.generations);

/** Sends the shard plan to every partition. After that, past generations accept no new keys. */
async function installPlan({ state, deployment, topology }: PrepareContext<ShardingState>): Promise<void> {
  if (state === undefined) return;
  await Promise.all(
    shardedGroups(deployment.actors).map((group) =>
      topology.install(group, planOf(state, deployment.regions, group)),
    ),
  );
}

async function countLiveKeys(
  _input: unknown,
  context: PrepareContext<ShardingState>,
): Promise<GenerationCounts> {
  const { state = {}, deployment, topology } = context;
  await installPlan(context);
  const counts = await Promise.all(shardedGroups(deployment.actors).map((group) => topology.census(group)));
  return { counts: counts.flat(), openGeneration: currentOf(state, deployment.regions).generation };
}

/** Runs a change to the configuration, and turns the `LatchlogError` that an invalid one throws into a refusal. */
function refuseIfInvalid<Result>(run: () => Result): Result | Refused {
  try {
    return run();
  } catch (error) {
    if (error instanceof LatchlogError) return refuse(error.code, error.message);
    throw error;
  }
}

function decideChange(change: () => ConfigChange): Decision<Omit<ConfigChange, "events">> {
  return refuseIfInvalid(() => {
    const { events, ...result } = change();
    return accept(...events).returning(result);
  });
}

const put = command({
  input: config,
  prepare: countLiveKeys,
  decide: (state: ShardingState, input, context) =>
    decideChange(() => reconfigure(state, input, "put", context)),
});

const migrate = command({
  input: config,
  prepare: countLiveKeys,
  decide: (state: ShardingState, input, context) =>
    decideChange(() => reconfigure(state, input, "migrate", context)),
});

const retireGeneration = command({
  input: z.strictObject({ generation }),
  prepare: countLiveKeys,
  decide: (state: ShardingState, input, context) =>
    decideChange(() => retire(state, input.generation, context)),
});

const reviewGenerations = command({
  input: noInput,
  internal: true,
  prepare: countLiveKeys,
  decide: (state: ShardingState, _, context) => accept(...review(state, context)),
});

/** A dry run of `put`, `migrate` or `retire`. The result includes each generation's count of live keys. */
const preview = query({
  input: z.strictObject({ command: z.enum(["put", "migrate", "retire"]), data: z.unknown() }),
  prepare: countLiveKeys,
  read(state: ShardingState, { command: mode, data }, context) {
    const toRetire = retireGeneration.input.safeParse(data).data?.generation ?? Number.NaN;
    return refuseIfInvalid(() => {
      const { events: _, ...result } =
        mode === "retire" ? retire(state, toRetire, context) : reconfigure(state, data, mode, context);
      return { ...result, liveKeys: context.prepared.counts };
    });
  },
});

/** Replies once every partition has the shard plan. The `spreadPlan` reaction sends this after each change. */
const settle = query({
  input: noInput,
  prepare: (_, context: PrepareContext<ShardingState>) => installPlan(context),
  read: ({ revision }: ShardingState) => ({ revision }),
});

const get = query({
  input: noInput,
  read: (state: ShardingState, _, { deployment }) => describeConfig(state, deployment),
});

function withPastGeneration(
  state: ShardingState,
  added: PastGeneration,
): Pick<ShardingState, "revision" | "earlier"> {
  const others = state.earlier.filter((each) => each.generation !== added.generation);
  return {
    revision: state.revision + 1,
    earlier: [...others, added].sort((a, b) => b.generation - a.generation),
  };
}

function withUpdatedGeneration(
  state: ShardingState,
  generation: number,
  changes: Partial<PastGeneration>,
): ShardingState {
  const known = state.earlier.find((each) => each.generation === generation);
  return known ? { ...state, ...withPastGeneration(state, { ...known, ...changes }) } : state;
}

/**
 * A tenant's sharding configuration. Each change of placement starts a new generation, and existing keys never
 * move.
 */
export const sharding = defineActor({
  events: shardingEvents,
  group: routing,
  per: "tenant",
  lifecycle,
  initial: { revision: 0, earlier: [], descriptions: {}, colocationRules: [] },
  evolve: {
    Migrated: (state: ShardingState, { next, previous, validUntil }) => ({
      ...state,
      ...withPastGeneration(state, { ...previous, validUntil, retired: false }),
      current: next,
    }),
    Recalled: (state, { earlier, validUntil }) => ({
      ...state,
      ...withPastGeneration(state, { ...earlier, validUntil, retired: true }),
    }),
    Annotated: (state, annotations) => ({ ...state, ...annotations }),
    Rescheduled: (state, { generation, validUntil }) =>
      withUpdatedGeneration(state, generation, { validUntil }),
    Retired: (state, { generation }, { time }) =>
      withUpdatedGeneration(state, generation, { validUntil: time, retired: true }),
  },
  timer({ earlier }) {
    const at = Math.min(
      ...earlier.map(
        ({ retired, validUntil }) => (retired ? undefined : validUntil) ?? Number.POSITIVE_INFINITY,
      ),
    );
    return Number.isFinite(at) ? { at, command: "review" } : undefined;
  },
  commands: { put, migrate, retire: retireGeneration, review: reviewGenerations, preview, settle, get },
});

async function settlePlan(_: unknown, { send }: ReactionContext): Promise<void> {
  resultOf(await send({ actor: sharding.name, command: "settle" }));
}

/** Sends the new shard plan to every partition after each change. */
export const spreadPlan = defineReaction({
  name: "spreadPlan",
  actor: sharding,
  on: { Migrated: settlePlan, Recalled: settlePlan, Retired: settlePlan },
});
