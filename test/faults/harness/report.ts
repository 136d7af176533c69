import { inspect } from "node:util";
import { groupBy, type History, type Use, type Violation } from "./history.js";

export interface Report {
  readonly seed: string;
  readonly servers: number;
  /** The run's data folder, which is kept only after a violation. */
  readonly folder: string;
  readonly tookMs: number;
  readonly injected: readonly string[];
  readonly history: History;
  readonly snapshots: number;
  readonly trims: number;
  readonly violations: readonly Violation[];
}

const shownPerRule = 2;

function tally(names: readonly string[]): string {
  const groups = [...groupBy(names, (name) => name)].sort(([, a], [, b]) => b.length - a.length);
  return groups.map(([name, all]) => `${all.length} ${name}`).join(", ");
}

export function describeRun(report: Report): string {
  const { seed, servers, folder, tookMs, injected, history, snapshots, trims, violations } = report;
  const outcomes = history.calls.map(
    ({ reply, enqueued, unknown }) =>
      reply?.error?.code ?? (reply ? "ok" : enqueued ? "enqueued" : (unknown ?? "open")),
  );
  const settled = history.calls.filter(({ retried, unknown }) => retried && !unknown).length;
  const { races, chains } = history;
  const outcomesOf = (all: readonly { uses: Use[] }[]) => {
    const uses = all.flatMap((each) => each.uses);
    return `${tally(uses.map(({ code = "open" }) => code))}; ${uses.filter(({ retries }) => retries > 0).length} used retry()`;
  };
  const migrations = history.calls.filter(({ request, reply }) => request.command === "migrate" && reply?.ok);
  const commits = [...history.log.values()].flat().length;
  const lines = [
    `Seed ${seed}, servers ${servers}: ${injected.length} faults in ${Math.round(tookMs / 1000)} s, ${violations.length} violations`,
    `  faults: ${tally(injected)}`,
    `  calls: ${tally(outcomes)}; ${settled} settled by retry()`,
    `  ${races.length} races for ${new Set(races.map(({ thing }) => thing)).size} kinds of thing: ${outcomesOf(races)}`,
    `  ${chains.length} refresh chains: ${outcomesOf(chains)}`,
    `  log: ${commits} commits, ${snapshots} snapshots, ${trims} trims, ${migrations.length} migrations`,
    `  followers: ${history.afterEverywhere.length} checks after "everywhere", ${history.followers.length} compared with a replay`,
  ];
  lines.push(...describeViolations(violations));
  if (violations.length > 0) lines.push(`The journal, the history and the stores are in ${folder}`);
  return lines.join("\n");
}

export function describeViolations(violations: readonly Violation[]): string[] {
  const lines: string[] = [];
  for (const [rule, all] of groupBy(violations, (violation) => violation.rule)) {
    lines.push(`VIOLATION of "${rule}", ${all.length} times`);
    for (const { problem, evidence } of all.slice(0, shownPerRule)) {
      lines.push(`  ${problem}`, ...(evidence ? [inspect(evidence, { depth: 6, breakLength: 110 })] : []));
    }
  }
  return lines;
}
