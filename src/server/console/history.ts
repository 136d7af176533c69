import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import type { Commit } from "../../engine/log/commit.js";
import { parsePosition } from "../../engine/log/position.js";
import type { Lifecycle } from "../../engine/model/lifecycle.js";
import type { Actor } from "../../engine/model/types.js";
import type { Connection } from "../../engine/protocol/connection.js";
import { logsOf } from "../../tools/audit/read/log-range.js";
import type { AuditPage } from "../../tools/audit/read/page.js";
import type { AuditRecord } from "../../tools/audit/read/record.js";
import { serverLimits } from "../limits.js";
import { seekCommit } from "./seek-commit.js";
import type { ChartView, HistoryView, StepView } from "./views.js";

export interface HistorySources {
  readonly connection: Connection;
  readonly commands: CommandClient;
  queryAudit(input: object): Promise<AuditPage>;
}

/** Identifies the state whose history is wanted. */
export interface HistoryTarget {
  readonly actor: Actor;
  readonly tenant: string;
  /** Undefined for an actor that has one state for each tenant. */
  readonly key: string | undefined;
}

type StepPage = Pick<HistoryView, "steps" | "next" | "gaps" | "problem">;

/**
 * Returns one page of a key's history. The audit index supplies the entries' positions, and their events are
 * then read from the log. The cost therefore depends on the page size, and the log is never replayed.
 */
export async function historyOf(
  sources: HistorySources,
  target: HistoryTarget,
  after: string | undefined,
): Promise<HistoryView> {
  assertHasHistory(target);
  const [page, ownerStatus] = await Promise.all([
    stepsOf(sources, target, after),
    statusFromOwner(sources.commands, target),
  ]);
  const view = { ...page, chart: chartOf(target.actor.lifecycle) };
  if (ownerStatus !== undefined) return { ...view, current: { status: ownerStatus, by: "owner" } };
  const { steps } = after === undefined ? page : await stepsOf(sources, target, undefined);
  const status = steps.find(({ events }) => events.length > 0)?.status;
  return { ...view, current: status === undefined ? undefined : { status, by: "events" } };
}

function assertHasHistory({ actor: { name, per }, key }: HistoryTarget): void {
  const problems = {
    shard: `${name} keeps one state for a whole shard; filter the audit log by its name instead`,
    tenant: key === undefined ? undefined : `key: ${name} takes none`,
    key: key === undefined ? `key: missing; say which ${name} is meant` : undefined,
  };
  if (problems[per] !== undefined) throw new LatchlogError("invalid_key", problems[per]);
}

function chartOf({ initial, steps }: Lifecycle): ChartView {
  const states = Array.from(steps, ([name, exits]) => ({
    name,
    exits: Array.from(exits, ([event, to]) => ({ event, to })),
  }));
  return { initial, states };
}

/**
 * Asks the partition's owner for the key's current status. The events are not enough, because expiry is not an
 * event. Returns undefined if the actor's `get` query does not reveal the status.
 */
async function statusFromOwner(
  commands: CommandClient,
  { actor, tenant, key }: HistoryTarget,
): Promise<string | undefined> {
  if (actor.commands.get?.kind !== "query") return undefined;
  const request = { tenant, actor: actor.name, key, command: "get", data: {} };
  // Ignore a failure, because the history is still useful when the partition has no owner.
  const reply = await commands.send(request, { timeoutMs: 3000 }, (it) => it).catch(() => undefined);
  if (reply === undefined) return undefined;
  if (!reply.ok) return reply.error.code === "not_found" ? actor.lifecycle.initial : undefined;
  const status = isRecord(reply.result) ? reply.result.status : undefined;
  return typeof status === "string" && actor.lifecycle.steps.has(status) ? status : undefined;
}

async function stepsOf(
  sources: HistorySources,
  target: HistoryTarget,
  after: string | undefined,
): Promise<StepPage> {
  const { actor, tenant, key } = target;
  // Filter by key and not by actor, because a command to another actor may have changed this key.
  const filter = key === undefined ? { action: actor.name } : { key };
  try {
    const page = await sources.queryAudit({
      ...filter,
      tenant,
      after,
      limit: serverLimits.consoleHistoryItems,
    });
    const gaps = [
      ...page.problems.map(({ message }) => message),
      ...(page.behind === 0 ? [] : ["the audit index is catching up with the log; look again in a moment"]),
      ...(Object.hasOwn(page.trimmed, actor.group.name)
        ? ["retention has removed this group's older entries"]
        : []),
    ];
    const steps = await readSteps(sources.connection, target, page.items);
    return { steps: withStatuses(actor.lifecycle, steps), next: page.next, gaps };
  } catch (error) {
    if (!(error instanceof LatchlogError)) throw error;
    return { steps: [], gaps: [], problem: { code: error.code, message: error.message } };
  }
}

async function readSteps(
  { js, deployment }: Connection,
  { actor, tenant, key }: HistoryTarget,
  records: readonly AuditRecord[],
): Promise<StepView[]> {
  const logs = logsOf(js, deployment).filter(({ partition }) => partition.group === actor.group.name);
  const lastCommitRead = new Map<string, Commit>();
  const steps: StepView[] = [];
  for (const { id, time, position, action, caller } of records) {
    const { partition, counter } = parsePosition(position);
    const log = logs.find((each) => each.partition.name === partition);
    if (log === undefined) continue;
    const later = lastCommitRead.get(partition) ?? (await log.last());
    const commit = later && (await seekCommit(log, counter, later));
    const entry = commit?.entries.find(
      (each) => each.id === id && each.caller === caller && each.tenant === tenant,
    );
    if (commit === undefined || entry === undefined) {
      const remedy = "unless retention has just removed it, verify the log";
      throw new LatchlogError(
        "log_gap",
        `the index has an entry at ${position} that the log lacks; ${remedy}`,
      );
    }
    lastCommitRead.set(partition, commit);
    const isAboutTarget = (part: { actor?: string; key?: string }): boolean =>
      (part.actor ?? entry.actor) === actor.name && (key === undefined || (part.key ?? entry.key) === key);
    const events = entry.events.filter(isAboutTarget).map(({ type, data }) => ({ type, data: masked(data) }));
    if (events.length > 0 || isAboutTarget(entry))
      steps.push({ time, position, action, caller, error: entry.error, events });
  }
  return steps;
}

/**
 * The fields to hide: digests of secrets, ciphertext, and application data, which may hold another system's
 * tokens.
 */
const privateField = /^(hash|verifier|mac|secret|privateKey|payload|content|data|parameters)$|(Hash|Mac)$/;

/** Hides private fields at any depth, because a history is shown on screen and may end up in screenshots. */
function masked(data: unknown): unknown {
  if (Array.isArray(data)) return data.map(masked);
  if (!isRecord(data)) return data;
  return Object.fromEntries(
    Object.entries(data).map(([name, value]) => [name, privateField.test(name) ? "(hidden)" : masked(value)]),
  );
}

/**
 * Adds to each step the status that it led to. A page can start anywhere in a key's life, so the starting
 * status is unknown. This applies the events to every possible status, and reports a status when only one
 * remains.
 */
function withStatuses({ initial, steps: chart }: Lifecycle, newestFirst: readonly StepView[]): StepView[] {
  let possible = new Set(chart.keys());
  const walked: StepView[] = [];
  for (const step of newestFirst.toReversed()) {
    // The key may have expired since the previous command, which returns it to the initial status.
    if (step.events.length > 0) possible.add(initial);
    for (const { type } of step.events) {
      possible = new Set([...possible].flatMap((status) => chart.get(status)?.get(type) ?? []));
    }
    walked.unshift(
      step.events.length > 0 && possible.size === 1 ? { ...step, status: [...possible][0] } : step,
    );
  }
  return walked;
}
