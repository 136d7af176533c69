import { isDeepStrictEqual } from "node:util";
import { LatchlogError } from "../../engine/base/errors.js";
import { limits } from "../../engine/base/limits.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import type { Event } from "../../engine/model/events.js";
import type { KeyCounts } from "../../engine/model/sharding/shard-plan.js";
import type { Actor, Context } from "../../engine/model/types.js";
import { ShardMap } from "../../engine/routing/shard-map.js";
import { shardingEvents } from "../../events/sharding/sharding.js";
import { authLimits } from "../shared/limits.js";
import { configSchema, memberName, type ParsedConfig, shardedGroups } from "./config.js";
import { generationConfigOf, invalid } from "./generation-config.js";
import { countOf, currentOf, type GenerationConfig, groupIn, type ShardingState } from "./state.js";

const { Migrated, Recalled, Annotated, Rescheduled, Retired } = shardingEvents;

/**
 * A past generation is first reviewed for retirement after this long, when its DPoP replay records must have
 * expired.
 */
const firstReviewMs = authLimits.jtiSeconds * 1000;

/**
 * The counts of live keys. They were taken after all generations before `openGeneration` stopped accepting new
 * keys.
 */
export interface GenerationCounts {
  readonly counts: readonly KeyCounts[];
  readonly openGeneration: number;
}

export type ReshardContext = Pick<Context<GenerationCounts>, "now" | "deployment" | "prepared">;

/** How a change affects the placement of one actor's new keys, as shards per region. Existing keys never move. */
export interface Move {
  readonly member: string;
  readonly from: Readonly<Record<string, number>>;
  readonly to: Readonly<Record<string, number>>;
  readonly saltsChanged: boolean;
}

export interface ConfigChange {
  readonly events: readonly Event[];
  readonly generation: number;
  readonly newGeneration: boolean;
  readonly moves: readonly Move[];
}

/**
 * Works out the events for a new configuration. `put` resets omitted settings to their defaults, and `migrate`
 * keeps their current values. Both throw `invalid_config` if the input is invalid.
 */
export function reconfigure(
  state: ShardingState,
  input: unknown,
  mode: "put" | "migrate",
  context: ReshardContext,
): ConfigChange {
  const { deployment, now } = context;
  const config = parseOrThrow(configSchema, input, "", "invalid_config");
  const current = currentOf(state, deployment.regions);
  const base =
    mode === "put"
      ? { ...currentOf({}, deployment.regions), descriptions: {}, colocationRules: [] }
      : { ...state, ...current };
  const { descriptions, colocationRules, ...requested } = generationConfigOf(config, base, deployment);
  const moves = movesBetween(current, requested, deployment.actors);
  // Compare the groups as well as the moves. An override that equals its group's count moves nothing, but must
  // be stored.
  const groups = shardedGroups(deployment.actors);
  const differs =
    moves.length > 0 ||
    groups.some((group) => !isDeepStrictEqual(groupIn(current, group), groupIn(requested, group)));
  const generation = Math.max(current.generation + Number(differs), config.currentGeneration ?? 1);
  const newGeneration = generation > current.generation;
  const events: Event[] = [];
  if (newGeneration) {
    assertRoomFor(generation, state);
    const live = [requested, current, ...state.earlier.filter(({ retired }) => !retired)];
    for (const group of groups) assertSaltsFit(group, live);
    events.push(
      Migrated({ next: { ...requested, generation }, previous: current, validUntil: now + firstReviewMs }),
    );
  }
  const annotations = JSON.parse(JSON.stringify({ descriptions, colocationRules }));
  if (
    !isDeepStrictEqual(annotations, {
      descriptions: state.descriptions,
      colocationRules: state.colocationRules,
    })
  )
    events.push(Annotated(annotations));
  const earlier = newGeneration
    ? [{ ...current, retired: false, validUntil: now + firstReviewMs }, ...state.earlier]
    : state.earlier;
  events.push(...historyEvents(config, earlier, { ...requested, generation }, context));
  return { events, generation, newGeneration, moves };
}

/** Works out the events that retire a past generation. It throws if that would make live keys unreachable. */
export function retire(state: ShardingState, generation: number, context: ReshardContext): ConfigChange {
  const current = currentOf(state, context.deployment.regions).generation;
  const earlier = state.earlier.find((each) => each.generation === generation);
  if (earlier === undefined) {
    throw invalid(
      generation === current
        ? `generation ${generation} is the current one`
        : `there is no earlier generation ${generation}`,
    );
  }
  if (!earlier.retired) {
    if (generation >= context.prepared.openGeneration)
      throw invalid(`generation ${generation} has only just been closed; try again`);
    assertNoKeysLost(generation, context.now, context.prepared);
  }
  return {
    events: earlier.retired ? [] : [Retired({ generation })],
    generation: current,
    newGeneration: false,
    moves: [],
  };
}

/** Retires each generation that is due. If one still has live keys, its retirement is postponed until they expire. */
export function review(state: ShardingState, { now, prepared }: ReshardContext): Event[] {
  return state.earlier
    .filter(
      ({ retired, validUntil = Number.POSITIVE_INFINITY, generation }) =>
        !retired && validUntil <= now && generation < prepared.openGeneration,
    )
    .map(({ generation }) => {
      const liveKeys = keysNeedingLookup(generation, prepared);
      if (liveKeys.length === 0) return Retired({ generation });
      const last = Math.max(now + 1000, ...liveKeys.map(({ until }) => until ?? Number.POSITIVE_INFINITY));
      return Rescheduled({ generation, validUntil: Number.isFinite(last) ? Math.ceil(last) : undefined });
    });
}

function historyEvents(
  config: ParsedConfig,
  earlier: ShardingState["earlier"],
  current: GenerationConfig,
  { now, prepared }: ReshardContext,
): Event[] {
  const listed = config.previousGenerations ?? [];
  return listed.flatMap(({ generation, totalShards, validUntil }, index): Event[] => {
    if (generation >= current.generation)
      throw invalid(
        `previousGenerations: ${generation} is not before the current generation, ${current.generation}`,
      );
    if (listed.findIndex((other) => other.generation === generation) !== index)
      throw invalid(`previousGenerations: ${generation} is listed twice`);
    const known = earlier.find((each) => each.generation === generation);
    if (known === undefined) {
      if (totalShards === undefined)
        throw invalid(`previousGenerations: generation ${generation} is new here, so it needs totalShards`);
      return [
        Recalled({
          earlier: { generation, shards: totalShards, shares: current.shares, groups: {} },
          validUntil: validUntil ?? undefined,
        }),
      ];
    }
    if (known.retired || validUntil === undefined || (validUntil ?? undefined) === known.validUntil)
      return [];
    if (validUntil !== null) assertNoKeysLost(generation, Math.max(now, validUntil), prepared);
    return [Rescheduled({ generation, validUntil: validUntil ?? undefined })];
  });
}

/** Counts the keys that retiring a generation would make unreachable. Keys with self-routing IDs stay reachable. */
function keysNeedingLookup(generation: number, { counts }: GenerationCounts): KeyCounts[] {
  return counts.filter((count) => count.generation === generation && !count.selfRouting);
}

function assertNoKeysLost(generation: number, time: number, keyCounts: GenerationCounts): void {
  const lost = keysNeedingLookup(generation, keyCounts).find(
    ({ until }) => until === undefined || until > time,
  );
  if (lost === undefined) return;
  const expiry =
    lost.until === undefined
      ? "some never expire"
      : `the last expires at ${new Date(lost.until).toISOString()}`;
  throw new LatchlogError(
    "live_keys",
    `generation ${generation} holds ${lost.keys} live keys of ${memberName(lost.actor)}, and ${expiry}`,
  );
}

function assertRoomFor(generation: number, { earlier }: ShardingState): void {
  if (generation > limits.generations) throw invalid(`generations end at ${limits.generations}`);
  if (earlier.filter(({ retired }) => !retired).length + 2 > limits.liveGenerations) {
    throw invalid(`a key is looked for in at most ${limits.liveGenerations} generations; retire one first`);
  }
}

/** Refuses a shard plan that is too large to commit. It would block all later changes, which start by installing it. */
function assertSaltsFit(group: string, live: readonly GenerationConfig[]): void {
  const bytes = Buffer.byteLength(JSON.stringify(live.map((each) => groupIn(each, group).salts)));
  if (bytes <= authLimits.saltBytes) return;
  const problem = `groups.${group}.salts: ${bytes} bytes in the generations in use`;
  throw invalid(`${problem}, and the limit is ${authLimits.saltBytes}; use fewer, or retire a generation`);
}

function movesBetween(before: GenerationConfig, after: GenerationConfig, actors: readonly Actor[]): Move[] {
  const sharesChanged = !isDeepStrictEqual(before.shares, after.shares);
  return actors
    .filter(({ group }) => group.placement === "sharded")
    .flatMap(({ name, group }) => {
      const [from, to] = [shardsByRegion(before, group.name, name), shardsByRegion(after, group.name, name)];
      const saltsChanged = !isDeepStrictEqual(
        groupIn(before, group.name).salts,
        groupIn(after, group.name).salts,
      );
      const isChanged = sharesChanged || saltsChanged || !isDeepStrictEqual(from, to);
      return isChanged ? [{ member: memberName(name), from, to, saltsChanged }] : [];
    });
}

function shardsByRegion(
  generationConfig: GenerationConfig,
  group: string,
  actor: string,
): Record<string, number> {
  const { shards } = new ShardMap(
    generationConfig.generation,
    countOf(generationConfig, group, actor),
    generationConfig.shares,
  );
  return Object.fromEntries(
    Object.keys(generationConfig.shares).map((region) => [
      region,
      shards.filter((shard) => shard.region === region).length,
    ]),
  );
}
