import { type Command, InvalidArgumentError } from "commander";
import type { Move } from "../../actors/sharding/changes.js";
import { changeSharding, type ShardingChange, type ShardingOutcome } from "../../client/sharding/sharding.js";
import { limits } from "../../engine/base/limits.js";
import { type ClientFlags, clientCommand, withLatch } from "../shared/connection.js";
import { pairs, wholeNumber } from "../shared/flags.js";
import { readJson, readJsonFile } from "../shared/json-input.js";
import { printValue, table } from "../shared/output.js";

interface ChangeFlags extends ClientFlags {
  readonly dryRun?: boolean;
}

interface MigrateFlags extends ChangeFlags {
  readonly shards?: Readonly<Record<string, number>>;
  readonly share?: Readonly<Record<string, number>>;
  readonly changes?: string;
}

export function addSharding(program: Command): void {
  const sharding = program
    .command("sharding")
    .description("show and change how a tenant's groups are divided");
  const changeCommand = (nameAndArguments: string, description: string): Command =>
    clientCommand(sharding, nameAndArguments)
      .description(description)
      .option("--dry-run", "say what would move, and change nothing");
  clientCommand(sharding, "show")
    .description("show the configuration; with --json, as `set` takes it")
    .action(show);
  changeCommand("set <file>", "replace the configuration with a JSON file's, or - for standard input").action(
    async (file: string, flags: ChangeFlags) => change(flags, "put", await readJsonFile(file)),
  );
  changeCommand("migrate", "change some of the configuration, as a new generation")
    .option(
      "--shards <group=n>",
      "a group's count of shards; repeatable",
      pairs(wholeNumber(1, limits.shards)),
    )
    .option(
      "--share <region=percent>",
      "a region's share; repeat it until they sum to 100",
      pairs(wholeNumber(0, 100)),
    )
    .option("--changes <json>", "instead, part of a configuration: JSON, @file or -")
    .action(async (flags: MigrateFlags) => change(flags, "migrate", await changesIn(flags)));
  changeCommand(
    "retire <generation>",
    "stop looking for keys in an earlier generation, if it holds none",
  ).action((generation: string, flags: ChangeFlags) =>
    change(flags, "retire", { generation: wholeNumber(0, limits.generations)(generation) }),
  );
}

async function changesIn({ shards, share, changes }: MigrateFlags): Promise<unknown> {
  if ((changes === undefined) === (shards === undefined && share === undefined)) {
    throw new InvalidArgumentError("say what to change: with --shards and --share, or else with --changes");
  }
  if (changes !== undefined) return readJson(changes, "--changes");
  const groups = Object.entries(shards ?? {}).map(([group, totalShards]) => [group, { totalShards }]);
  return { baseRegions: share, groups: Object.fromEntries(groups) };
}

async function show(flags: ClientFlags): Promise<void> {
  const { sharding } = await import("../../actors/index.js");
  const { position: _, ...config } = await withLatch(flags, (latch) => latch.actor(sharding).get());
  const { currentGeneration, baseRegions = {}, groups = {}, previousGenerations = [] } = config;
  const earlier = table(previousGenerations, {
    earlier: ({ generation }) => generation,
    state: ({ retired }) => (retired ? "retired" : "looked in"),
    until: ({ validUntil }) => validUntil ?? "it is retired by hand",
  });
  await printValue(flags, config, [
    `Generation ${currentGeneration}. Shares: ${listOf(baseRegions)}.`,
    "",
    ...table(Object.entries(groups), {
      group: ([name]) => name,
      shards: ([, { totalShards }]) => totalShards,
      members: ([, { members }]) => members?.join(", "),
      overrides: ([, { overrides = {} }]) => listOf(overrides),
      salted: ([, { salts = {} }]) => Object.keys(salts).join(", "),
    }),
    ...(previousGenerations.length > 0 ? ["", ...earlier] : []),
  ]);
}

async function change(flags: ChangeFlags, command: ShardingChange["command"], data: unknown): Promise<void> {
  const outcome = await withLatch(flags, (latch) =>
    changeSharding(latch, { command, data, dryRun: flags.dryRun }),
  );
  const { moves, liveKeys = [] } = outcome;
  const movesTable = table(moves, {
    member: ({ member }) => member,
    from: ({ from }) => shardsOf(from),
    to: afterwards,
  });
  const liveKeysTable = table(liveKeys, {
    member: ({ actor }) => actor,
    generation: ({ generation }) => generation,
    keys: ({ keys }) => keys,
  });
  await printValue(flags, outcome, [
    headline(command, outcome),
    ...(moves.length > 0 ? ["", "New keys:", ...movesTable] : []),
    ...(liveKeys.length > 0 ? ["", "Live keys, which stay where they are:", ...liveKeysTable] : []),
  ]);
}

function headline(
  command: ShardingChange["command"],
  { dryRun, generation, newGeneration }: ShardingOutcome,
): string {
  if (command === "retire") return dryRun ? "It can be retired. Nothing was changed." : "It is retired.";
  if (!newGeneration) return `The generation stays ${generation}: no count, share or salt differs.`;
  return dryRun
    ? `This would become generation ${generation}. Nothing was changed.`
    : `This is now generation ${generation}.`;
}

function afterwards({ to, saltsChanged }: Move): string {
  return `${shardsOf(to)}${saltsChanged ? ", with other salts" : ""}`;
}

function shardsOf(byRegion: Readonly<Record<string, number>>): string {
  return `${Object.values(byRegion).reduce((sum, count) => sum + count, 0)} shards (${listOf(byRegion)})`;
}

function listOf(numbers: Readonly<Record<string, number>>): string {
  return Object.entries(numbers)
    .map(([name, number]) => `${name} ${number}`)
    .join(", ");
}
