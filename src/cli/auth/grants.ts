import { type Command, InvalidArgumentError, Option } from "commander";
import type { GrantRule } from "../../actors/system/grants.js";
import { RefusedError } from "../../engine/client/errors.js";
import { parseCommandName } from "../operate/send.js";
import { type ClientFlags, clientCommand, connectOptionsOf, withLatch } from "../shared/connection.js";
import { listed } from "../shared/flags.js";
import { readJson } from "../shared/json-input.js";
import { note, printLines, printList, printValue, toJson } from "../shared/output.js";

interface PutFlags extends ClientFlags {
  readonly allow?: readonly string[];
  readonly tenants?: readonly string[];
  readonly rules?: string;
}

export function addGrants(program: Command): void {
  const grants = program.command("grants").description("say which commands each caller may send");
  clientCommand(grants, "put <caller>")
    .description("replace a caller's grants, and wait until every host knows")
    .option("--allow <actor.command>", "a command to allow, with * for any; repeatable", listed)
    .option("--tenants <a,b>", "the tenants to allow them in, or * (default: as for --tenant)", listed)
    .addOption(
      new Option(
        "--rules <json>",
        "instead, a list of {tenants, actors, commands}: JSON, @file or -",
      ).conflicts(["allow", "tenants"]),
    )
    .action(async (caller: string, flags: PutFlags) => {
      const rules = flags.rules === undefined ? await rulesOf(flags) : await readJson(flags.rules, "--rules");
      const position = await change(flags, "put", caller, { rules });
      await printValue(flags, { caller, rules, position }, [`Every host has the new grants of ${caller}.`]);
      await warnOfUnknownNames(flags, rules);
    });
  clientCommand(grants, "remove <caller>")
    .description("take all of a caller's grants away, and wait until every host knows")
    .action(async (caller: string, flags: ClientFlags) => {
      const position = await change(flags, "remove", caller, {});
      await printValue(flags, { caller, position }, [`${caller} has no grants on any host.`]);
    });
  clientCommand(grants, "list").description("show every caller's grants").action(list);
}

/**
 * Converts `--allow` into one rule for each actor. A single rule would allow every listed command on every
 * listed actor.
 */
async function rulesOf(flags: PutFlags): Promise<GrantRule[]> {
  const { allow } = flags;
  if (allow === undefined) throw new InvalidArgumentError("say what to allow, with --allow or --rules");
  const byActor = new Map<string, string[]>();
  for (const { actor, command } of allow.map(parsePattern)) {
    byActor.set(actor, [...(byActor.get(actor) ?? []), command]);
  }
  const { resolveSettings } = await import("../../engine/client/options.js");
  const tenants = flags.tenants ?? [resolveSettings(connectOptionsOf(flags)).tenant];
  return Array.from(byActor, ([actor, commands]) => ({ tenants, actors: [actor], commands }));
}

/**
 * Warns of names that are not built in, because a misspelt name silently allows nothing. It is not an error,
 * because the hosts may have the user's own actors.
 */
async function warnOfUnknownNames(flags: PutFlags, accepted: unknown): Promise<void> {
  const { builtInActors, grants } = await import("../../actors/index.js");
  for (const { actors, commands } of grants.commands.put.input.parse({ rules: accepted }).rules) {
    const known = builtInActors.filter(({ name }) => actors.includes(name));
    const unknown = actors.filter((name) => name !== "*" && !known.some((actor) => actor.name === name));
    for (const name of unknown) {
      note(flags, `${name} is no built-in actor. Unless it is one of your own, granting it allows nothing.`);
    }
    // Any command may belong to an actor that is not built in.
    if (unknown.length > 0 || actors.includes("*")) continue;
    for (const command of commands) {
      if (command === "*" || known.some((actor) => Object.hasOwn(actor.commands, command))) continue;
      note(flags, `${actors.join(" or ")} has no command ${command}, so granting it allows nothing.`);
    }
  }
}

function parsePattern(text: string): ReturnType<typeof parseCommandName> {
  return parseCommandName(text === "*" ? "*.*" : text);
}

async function change(flags: ClientFlags, command: string, key: string, data: object): Promise<string> {
  const { grants, grantsTenant } = await import("../../actors/system/grants.js");
  const request = { tenant: grantsTenant, actor: grants.name, key, command, data };
  const reply = await withLatch(flags, (latch) =>
    latch.send(request, { until: "everywhere", timeoutMs: flags.timeoutMs }),
  );
  if (!reply.ok) throw new RefusedError(reply);
  return reply.position;
}

async function list(flags: ClientFlags): Promise<void> {
  const { grantsTenant } = await import("../../actors/system/grants.js");
  const { grantIndex } = await import("../../projections/system/grant-index.js");
  const all = await withLatch(flags, async (latch) =>
    (await latch.follow(grantIndex, { tenant: grantsTenant })).list(),
  );
  if (flags.json) return printLines(all.map(toJson));
  return printList(
    flags,
    all.flatMap(({ caller, rules }) => rules.map((rule) => ({ caller, ...rule }))),
    {
      caller: ({ caller }) => caller,
      tenants: ({ tenants }) => tenants.join(", "),
      actors: ({ actors }) => actors.join(", "),
      commands: ({ commands }) => commands.join(", "),
    },
    "No caller has grants. Only admin can send commands.",
  );
}
