import { type Command, Option } from "commander";
import type { Filter } from "../../tools/audit/read/record.js";
import type { ClientFlags } from "../shared/connection.js";
import { timeOf } from "../shared/time.js";

export type FilterFlags = Omit<ClientFlags, "tenant" | "caller"> &
  Omit<Filter, "since" | "until"> & { readonly since?: string; readonly until?: string };

export function addFilterFlags(command: Command): Command {
  const descriptions = new Map([
    ["--tenant", "only this tenant's entries (default: all)"],
    ["--caller", "only this caller's entries; LATCHLOG_CALLER says who is asking"],
  ]);
  for (const option of command.options)
    option.description = descriptions.get(option.long ?? "") ?? option.description;
  return command
    .optionsGroup("Filters, beside --tenant and --caller:")
    .option("--action <actor.command>", "such as apiKey.revoke, or an actor alone")
    .option("--subject <subject>", "the whole subject")
    .option("--subject-contains <text>", "a part of it, in any letter case; no character is a wildcard")
    .option("--issuer <issuer>", "the issuer")
    .option("--key <key>", "commands to this key, or that changed it")
    .addOption(new Option("--outcome <outcome>", "what came of it").choices(["ok", "refused"]))
    .option("--error-code <code>", "refusals with this code")
    .option("--correlation-id <id>", "the correlation ID")
    .option("--id <id>", "the command's ID")
    .option("--since <time>", "from this moment, such as 2026-03-01T14:30Z or '2h ago'")
    .option("--until <time>", "up to this moment")
    .optionsGroup("Options:");
}

export function filterOf(flags: FilterFlags): Filter {
  const { action, subject, subjectContains, issuer, key, caller, tenant, outcome, errorCode } = flags;
  const { correlationId, id } = flags;
  const since = timeOf(flags.since, "--since");
  const until = timeOf(flags.until, "--until");
  const names = { action, subject, subjectContains, issuer, key, caller, tenant, correlationId, id };
  return { ...names, outcome, errorCode, since, until };
}

/** Returns the flags for connecting. It omits `--tenant` and `--caller`, which are filters in these commands. */
export function connectionOf(flags: FilterFlags): ClientFlags {
  return { ...flags, tenant: undefined, caller: undefined };
}
