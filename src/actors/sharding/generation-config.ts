import { LatchlogError, quote } from "../../engine/base/errors.js";
import type { Actor, Context } from "../../engine/model/types.js";
import { actorNamed, memberName, type ParsedConfig, shardedGroups } from "./config.js";
import { type Annotations, countOf, type GenerationConfig, type GroupSharding, groupIn } from "./state.js";

type Deployment = Context["deployment"];
type GroupInput = NonNullable<ParsedConfig["groups"]>[string];

/** These actors must share shards, because one commit both redeems a code and creates its refresh token family. */
const alwaysColocated = ["authCode", "refreshToken"];

export function invalid(problem: string): LatchlogError {
  return new LatchlogError("invalid_config", problem);
}

/**
 * Resolves a configuration, taking omitted settings from `base`. It throws `invalid_config` if the result is
 * invalid.
 */
export function generationConfigOf(
  config: ParsedConfig,
  base: GenerationConfig & Annotations,
  deployment: Deployment,
): GenerationConfig & Annotations {
  const { actors } = deployment;
  const listed = Object.entries(config.groups ?? {});
  const colocationRules =
    config.colocationRules?.map((rule) => ({
      ...rule,
      members: rule.members.map((name) => shardedActor(actors, name).name),
    })) ?? base.colocationRules;
  const rules = [alwaysColocated, ...colocationRules.map(({ members }) => members)];
  assertListedTogether(rules, listed, actors);
  const known = shardedGroups(actors);
  const groups = new Map(Object.entries(base.groups));
  const descriptions = new Map(Object.entries(base.descriptions));
  for (const [name, group] of listed) {
    for (const member of group.members ?? []) shardedActor(actors, member);
    if (!known.includes(name))
      throw invalid(`groups: there is no sharded group ${quote(name)}; there are ${known.join(", ")}`);
    groups.set(name, groupShardingOf(name, group, groupIn(base, name), actors));
    if (group.description !== undefined) descriptions.set(name, group.description);
  }
  const generationConfig = {
    generation: base.generation,
    shards: base.shards,
    shares: config.baseRegions ? sharesOf(config.baseRegions, deployment.regions) : base.shares,
    groups: Object.fromEntries(groups),
  };
  for (const rule of rules) assertColocated(rule, generationConfig, actors);
  return { ...generationConfig, descriptions: Object.fromEntries(descriptions), colocationRules };
}

function sharesOf(
  requested: Readonly<Record<string, number>>,
  regions: readonly string[],
): GenerationConfig["shares"] {
  const shares = new Map(regions.map((region) => [region, 0]));
  for (const [name, share] of Object.entries(requested)) {
    const before = shares.get(name.toLowerCase());
    if (before === undefined)
      throw invalid(`baseRegions: there is no region ${quote(name)}; there are ${regions.join(", ")}`);
    if (before > 0) throw invalid(`baseRegions: ${quote(name)} is given twice`);
    shares.set(name.toLowerCase(), share);
  }
  const sum = [...shares.values()].reduce((total, share) => total + share, 0);
  if (sum !== 100) throw invalid(`baseRegions: the shares sum to ${sum}, not 100`);
  return Object.fromEntries(shares);
}

function groupShardingOf(
  group: string,
  config: GroupInput,
  base: GroupSharding,
  actors: readonly Actor[],
): GroupSharding {
  const memberOf = (member: string): string => {
    const actor = shardedActor(actors, member);
    if (actor.group.name === group) return actor.name;
    throw invalid(
      `groups.${group}: ${member} is in the group ${actor.group.name}, whose log holds its state; it cannot move`,
    );
  };
  for (const member of config.members ?? []) memberOf(member);
  const shards = config.totalShards ?? base.shards;
  const overrides = config.overrides
    ? Object.entries(config.overrides).map(([member, count]) => [memberOf(member), count])
    : Object.entries(base.overrides);
  const salts = config.salts && Object.entries(config.salts).map(([key, salt]) => ({ key, salt }));
  return {
    shards,
    overrides: Object.fromEntries(overrides),
    salts: salts?.sort((a, b) => (a.key < b.key ? -1 : 1)) ?? base.salts,
  };
}

function shardedActor(actors: readonly Actor[], member: string): Actor {
  const actor = actorNamed(actors, member);
  if (actor?.group.placement === "sharded") return actor;
  if (actor?.per === "tenant") throw invalid(`${member} is a singleton, which cannot be sharded`);
  if (actor)
    throw invalid(
      `${member} is in the ${actor.group.placement} group ${actor.group.name}, which is not sharded`,
    );
  const known = actors
    .filter(({ group }) => group.placement === "sharded")
    .map(({ name }) => memberName(name));
  throw invalid(`there is no member ${quote(member)}; there are ${known.join(", ")}`);
}

/** Checks that colocated actors are listed in one group. It runs first, because later errors would hide this cause. */
function assertListedTogether(
  rules: readonly string[][],
  listed: [string, GroupInput][],
  actors: readonly Actor[],
): void {
  for (const rule of rules) {
    const isInRule = (member: string): boolean => rule.includes(actorNamed(actors, member)?.name ?? "");
    const groups = listed
      .filter(([, { members = [] }]) => members.some(isInRule))
      .map(([name]) => quote(name));
    if (groups.length > 1)
      throw invalid(`${names(rule)} must be in one group, and are in ${groups.join(" and ")}`);
  }
}

function assertColocated(
  rule: readonly string[],
  generationConfig: GenerationConfig,
  actors: readonly Actor[],
): void {
  const members = actors.filter(({ name }) => rule.includes(name));
  const groups = new Set(members.map(({ group }) => group.name));
  if (groups.size > 1)
    throw invalid(`${names(rule)} must be in one group, and are in ${[...groups].join(" and ")}`);
  const counts = members.map(({ name, group }) => countOf(generationConfig, group.name, name));
  if (new Set(counts).size > 1)
    throw invalid(`${names(rule)} must have the same count of shards, and have ${counts.join(" and ")}`);
}

function names(rule: readonly string[]): string {
  return rule.map(memberName).join(" and ");
}
