import type { Machine } from "./machine.js";
import type { Measurements, Section, Settings } from "./section.js";
import type { Verdict } from "./target.js";

type Result = Pick<Section, "title" | "columns" | "rows"> & Measurements;

export interface Report {
  machine: Machine;
  settings: Settings;
  sections: Record<string, Result>;
  targets: Verdict[];
}

/** Markdown that also lines up in a terminal. */
export function formatReport({ machine, settings, sections, targets }: Report): string {
  return [
    `${machine.cores} cores of ${machine.cpu}, ${formatNumber(machine.memoryGiB)} GiB; ${machine.os}; ` +
      `Node ${machine.node}\nAn append and its fsync take ${formatNumber(machine.fsyncP50Ms)} ms. ` +
      `Rounds: ${settings.rounds}, of ${settings.seconds} s each; figures are their medians.`,
    "## Targets",
    formatTable(["", "bound", "measured", "verdict"], targets.map(verdictRow)),
    ...Object.values(sections).flatMap(formatSection),
  ]
    .filter((block) => block !== "")
    .join("\n\n");
}

export function formatNumber(value: number | undefined): string {
  if (value === undefined) return "";
  const digits = Math.abs(value) >= 1000 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
  return value.toLocaleString("en-US", digits);
}

function formatSection({
  title,
  columns,
  rows: headings,
  figures,
  notes = {},
  skipped = {},
}: Result): string[] {
  const rows = Object.entries(figures).map(([row, values]) => [
    headings?.[row] ?? row,
    ...Object.keys(columns).map((column) => formatNumber(values[column])),
  ]);
  const remarks = [
    ...Object.entries(notes).map(([row, note]) => `- ${headings?.[row] ?? row}: ${note}`),
    ...Object.entries(skipped).map(([row, reason]) => `- ${row}: skipped. ${reason}`),
  ];
  return [`## ${title}`, formatTable(["", ...Object.values(columns)], rows), remarks.join("\n")];
}

function verdictRow(verdict: Verdict): string[] {
  const unit = verdict.over ? " ×" : "";
  const bound = ("atLeast" in verdict ? `≥ ${verdict.atLeast}` : `≤ ${verdict.atMost}`) + unit;
  return verdict.status === "skipped"
    ? [verdict.what, bound, `no ${verdict.missing}`, verdict.status]
    : [verdict.what, bound, formatNumber(verdict.value) + unit, verdict.status];
}

function formatTable(headings: string[], rows: string[][]): string {
  if (rows.length === 0) return "";
  const widths = headings.map((_, at) =>
    Math.max(3, ...[headings, ...rows].map((row) => row[at]?.length ?? 0)),
  );
  const rule = widths.map((width, at) => (at === 0 ? "-" : ":").padStart(width, "-"));
  const pad = (cell: string, at: number): string => cell[at === 0 ? "padEnd" : "padStart"](widths[at] ?? 0);
  return [headings, rule, ...rows].map((row) => `| ${row.map(pad).join(" | ")} |`).join("\n");
}
