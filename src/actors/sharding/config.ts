import { z } from "zod";
import { limits } from "../../engine/base/limits.js";
import { instant, instantInput } from "../../engine/base/schemas.js";
import type { Actor, Context } from "../../engine/model/types.js";
import { signingLimits } from "../../signing/limits.js";
import { label } from "../shared/fields.js";
import { authLimits } from "../shared/limits.js";
import { currentOf, groupIn, type ShardingState } from "./state.js";

const count = z.int().min(1).max(limits.shards);
const members = z.array(label).max(signingLimits.listItems);
const description = z.string().max(1000);
/** Accepts times as databases and `date` print them, with a space before the time or no colon in the offset. */
const printedTime = z
  .string()
  .overwrite((text) => text.replace(" ", "T").replace(/([+-]\d\d)(\d\d)$/, "$1:$2"))
  .pipe(z.iso.datetime({ offset: true }))
  .transform(Date.parse)
  .pipe(instant);
const time = z.union([instantInput, printedTime, z.iso.date().transform(Date.parse)], {
  error: "expected a date such as 2031-02-01, or a time such as 2031-02-01T00:00:00Z",
});

const groupConfig = z.strictObject({
  totalShards: count.optional(),
  /** This list is only validated. An actor's definition decides its group. */
  members: members.optional(),
  description: description.optional(),
  overrides: z.record(label, count).optional(),
  salts: z
    .record(z.string().min(1).max(limits.keyChars), z.string().min(1).max(64))
    .refine((salts) => Object.keys(salts).length <= authLimits.salts, `expected at most ${authLimits.salts}`)
    .optional(),
});

/** A tenant's sharding configuration, or a partial one for `migrate`. */
export const configSchema = z.strictObject({
  version: z.literal(2).optional(),
  currentGeneration: z.int().min(1).max(limits.generations).optional(),
  baseRegions: z.record(label, z.int().min(0).max(100)).optional(),
  groups: z.record(label, groupConfig).optional(),
  colocationRules: z
    .array(z.strictObject({ members: members.min(2), description: description.optional() }))
    .max(signingLimits.listItems)
    .optional(),
  previousGenerations: z
    .array(
      z.strictObject({
        generation: z.int().min(0).max(limits.generations),
        totalShards: count.optional(),
        validUntil: time.nullish(),
        /** `get` returns this field. It is ignored in input. */
        retired: z.boolean().optional(),
      }),
    )
    .max(limits.generations)
    .optional(),
});

export type ShardingConfig = z.input<typeof configSchema>;
export type ParsedConfig = z.output<typeof configSchema>;

/** The short names of built-in actors in a configuration. An actor's full name is accepted too. */
const shortNames = new Map([
  ["authCode", "authcode"],
  ["refreshToken", "refresh"],
  ["tokenRevocation", "revocation"],
  ["deviceCode", "device"],
  ["dpopJti", "dpop"],
  ["credentialOffer", "credoffer"],
  ["vpRequest", "vprequest"],
]);

export function memberName(actor: string): string {
  return shortNames.get(actor) ?? actor;
}

export function actorNamed(actors: readonly Actor[], member: string): Actor | undefined {
  const matches = ({ name }: Actor): boolean =>
    [name.toLowerCase(), shortNames.get(name)].includes(member.toLowerCase());
  return actors.find(({ name }) => name === member) ?? actors.find(matches);
}

export function shardedGroups(actors: readonly Actor[]): string[] {
  return [
    ...new Set(actors.filter(({ group }) => group.placement === "sharded").map(({ group }) => group.name)),
  ];
}

/** Returns the configuration in the format that `put` accepts, so that it can be edited and sent back. */
export function describeConfig(
  state: ShardingState,
  { regions, actors }: Context["deployment"],
): ShardingConfig {
  const current = currentOf(state, regions);
  const nonEmpty = <T>(entries: [string, T][]): Record<string, T> | undefined =>
    entries.length > 0 ? Object.fromEntries(entries) : undefined;
  const groups = shardedGroups(actors).map((group) => {
    const { shards, overrides, salts } = groupIn(current, group);
    const view = {
      totalShards: shards,
      members: actors.filter((actor) => actor.group.name === group).map(({ name }) => memberName(name)),
      description: Object.hasOwn(state.descriptions, group) ? state.descriptions[group] : undefined,
      overrides: nonEmpty(
        Object.entries(overrides).map(([actor, shardCount]) => [memberName(actor), shardCount]),
      ),
      salts: nonEmpty(salts.map(({ key, salt }) => [key, salt])),
    };
    return [group, view];
  });
  return {
    version: 2,
    currentGeneration: current.generation,
    baseRegions: current.shares,
    groups: Object.fromEntries(groups),
    colocationRules: state.colocationRules.map((rule) => ({
      ...rule,
      members: rule.members.map(memberName),
    })),
    previousGenerations: state.earlier.map(({ generation, shards, groups: listed, validUntil, retired }) => ({
      generation,
      totalShards: Object.keys(listed).length === 0 ? shards : undefined,
      validUntil: validUntil === undefined ? null : new Date(validUntil).toISOString(),
      retired,
    })),
  };
}
