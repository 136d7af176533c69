import type { Command } from "commander";
import { LatchlogError, quote } from "../../engine/base/errors.js";
import type { AuditEntry, AuditNotice } from "../../tools/audit/read/entries.js";
import { rowKeyIn } from "../auth/records.js";
import { type ClientFlags, clientCommand, connectOptionsOf, withConnection } from "../shared/connection.js";
import { actorsOption, type DefinitionFlags, loadDefinitions } from "../shared/definitions.js";
import { interruption } from "../shared/interrupt.js";
import { fields, note, printLines, printValue, toJson } from "../shared/output.js";
import { ProgressReporter } from "../shared/progress.js";
import { readableFields, withReadableTimes } from "../shared/readable-times.js";
import { formatTime, timeOf } from "../shared/time.js";
import { addAuditExport } from "./export.js";
import { addAuditQuery } from "./query.js";
import { spellingHint } from "./spelling-hint.js";
import { addAuditVerify } from "./verify.js";

interface ReplayFlags extends ClientFlags {
  readonly actor?: string;
  readonly key?: string;
  readonly since?: string;
  readonly until?: string;
  readonly follow?: boolean;
}

interface StateFlags extends ClientFlags, DefinitionFlags {
  readonly at?: string;
}

export function addAudit(program: Command): void {
  const audit = program.command("audit").description("search, read, export and verify the log");
  addAuditQuery(audit);
  clientCommand(audit, "replay")
    .description("print entries in order of time, of all tenants unless --tenant names one")
    .option("--actor <name>", "only commands to this actor, or that changed it")
    .option("--key <key>", "only commands to this key, or that changed it")
    .option("--since <time>", "only from this moment, such as 2026-03-01T14:30Z or '2h ago'")
    .option("--until <time>", "only up to this moment")
    .option("--follow", "go on printing entries as they are committed")
    .action(replay);
  clientCommand(audit, "state <actor> [key]")
    .description("show an actor's state as it was at some moment")
    .option("--at <time>", "the moment, such as 2026-03-01T14:30Z or '2h ago' (default: now)")
    .addOption(actorsOption())
    .action(state);
  addAuditExport(audit);
  addAuditVerify(audit);
}

async function replay(flags: ReplayFlags): Promise<void> {
  const { tenant, actor, key, follow } = flags;
  if (actor === "records" && key !== undefined) {
    // Refuse the filter. It would match nothing, and an auditor could conclude that the record was never changed.
    const remedy = "leave it out and search the events, or use `latchlog audit state records`";
    throw new LatchlogError("invalid_option", `--key: entries of records have none; ${remedy}`);
  }
  const since = timeOf(flags.since, "--since");
  const until = timeOf(flags.until, "--until");
  const signal = follow ? interruption() : undefined;
  const onNotice = ({ message, ...notice }: AuditNotice): void => note(flags, message, notice);
  const { readAudit } = await import("../../tools/audit/read/entries.js");
  const query = { tenant, actor, key, since, until, follow, signal, onNotice };
  let found = false;
  for await (const entry of readAudit(query, connectOptionsOf(flags))) {
    found = true;
    await printLines(flags.json ? [toJson(entry)] : describe(entry));
  }
  if (!found && !flags.json && !follow) note(flags, `No entry matches.${await spellingHint(actor)}`);
}

function describe(entry: AuditEntry): string[] {
  const { time, actor, command, key, caller, tenant, error, correlationId, audit, position } = entry;
  const heading = [
    formatTime(time),
    subjectOf(`${actor}.${command}`, key),
    error ? `refused: ${quoteIfNeeded(error.code)}` : "ok",
    `by ${quoteIfNeeded(caller)} in ${quoteIfNeeded(tenant)}`,
    position,
  ];
  const details = [
    error && `reason ${toJson(error.message)}`,
    correlationId && `correlation ${quoteIfNeeded(correlationId)}`,
    audit && `audit ${toJson(withReadableTimes(audit))}`,
    ...entry.events.map((event) => {
      const elsewhere = event.actor !== undefined || event.key !== undefined;
      const where = elsewhere ? ` on ${subjectOf(event.actor ?? actor, event.key ?? key)}` : "";
      return `${event.type}${where} ${toJson(withReadableTimes(event.data))}`;
    }),
  ];
  return [heading.join("  "), ...details.flatMap((line) => (line ? `    ${line}` : []))];
}

function subjectOf(name: string, key: string | undefined): string {
  return key ? `${quoteIfNeeded(name)} ${quoteIfNeeded(key)}` : quoteIfNeeded(name);
}

/** Quotes text that is not a plain word, so that a key such as `k  ok  by admin` cannot imitate other fields. */
function quoteIfNeeded(text: string): string {
  return /^[\w.:@/+=-]+$/.test(text) ? text : toJson(text);
}

async function state(name: string, given: string | undefined, flags: StateFlags): Promise<void> {
  const key = name === "records" && given?.startsWith("[") ? await rowKeyIn(given) : given;
  const requestedTime = timeOf(flags.at, "--at");
  const { actors } = await loadDefinitions(flags.actors);
  const { stateAt } = await import("../../tools/audit/read/state.js");
  const progress = new ProgressReporter(flags, "replaying", "commits");
  const result = await withConnection(flags, (connection, { tenant }) =>
    stateAt(
      connection,
      { actors, actor: name, tenant, key, at: requestedTime },
      progress.update.bind(progress),
    ),
  ).finally(() => progress.end());
  const { tenant, at, expiresAt, changedAt, position } = result;
  const what = `${name}${key === undefined ? "" : ` ${quote(key)}`} in ${quote(tenant)}`;
  if (result.state === undefined) {
    const reason = expiresAt === undefined ? "" : `; it expired at ${formatTime(expiresAt)}`;
    throw new LatchlogError("not_found", `there was no ${what} at ${formatTime(at)}${reason}`);
  }
  const value =
    typeof result.state === "object" && result.state !== null ? result.state : { value: result.state };
  // Some actors have an initial state in any tenant, even a misspelt one.
  const lastChanged = formatTime(changedAt) ?? "never, as far back as the log goes";
  await printValue(flags, result, [
    `${what} at ${formatTime(at)}`,
    ...fields(readableFields(value)).map((line) => `  ${line}`),
    ...fields({ "last changed": lastChanged, position, expires: formatTime(expiresAt) }),
  ]);
}
