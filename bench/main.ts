import { join, resolve } from "node:path";
import { Command, InvalidArgumentError } from "commander";
import { describeMachine } from "./harness/machine.js";
import { installPackages } from "./harness/packages.js";
import { openPage } from "./harness/page.js";
import { formatReport, type Report } from "./harness/report.js";
import { progress, type Settings } from "./harness/section.js";
import { evaluateTarget } from "./harness/target.js";
import { Workspace } from "./harness/workspace.js";
import { sections } from "./sections/index.js";
import { systems } from "./systems/index.js";
import { targets } from "./targets.js";

const sectionNames = sections.map(({ name }) => name);
const systemNames = systems.map(({ name }) => name);

const { only, json, markdown, ...settings } = new Command("npm run bench --")
  .description("Measure Latchlog beside its peers, and check this run's figures against the targets.")
  .option("--only <a,b>", "sections to run", someOf(sectionNames), sectionNames)
  .option("--systems <a,b>", "systems to compare", someOf(systemNames), systemNames)
  .option("--rounds <n>", "rounds to take the median of", between(1, 100, "whole number"), 5)
  .option("--seconds <n>", "length of one measurement", between(0.1, 60, "number"), 3)
  .option(
    "--keys <n>",
    "API keys to load; other sizes follow",
    between(20_000, 5e6, "whole number"),
    1_000_000,
  )
  .option("--cpu-prof <folder>", "in sign-ins and peers, also profile Latchlog's host and load", (path) =>
    resolve(path),
  )
  .option("--markdown [page]", "also put the tables into a page (default: bench/README.md)")
  .option("--json", "print JSON instead of tables", false)
  .parse()
  .opts<Settings & { only: string[]; json: boolean; markdown?: string | true }>();

function someOf(known: string[]): (text: string) => string[] {
  return (text) => {
    const names = text.split(",").map((name) => name.trim().toLowerCase());
    if (names.every((name) => known.includes(name))) return names;
    throw new InvalidArgumentError(`Choose from ${known.join(", ")}.`);
  };
}

function between(min: number, max: number, kind: "number" | "whole number"): (text: string) => number {
  return (text) => {
    const value = Number(text);
    if (value >= min && value <= max && (kind === "number" || Number.isInteger(value))) return value;
    throw new InvalidArgumentError(`Give a ${kind} from ${min} to ${max}.`);
  };
}

await Workspace.main(async (root) => {
  const page = markdown === true ? join(import.meta.dirname, "README.md") : markdown;
  const writePage = page === undefined ? undefined : openPage(page);
  // These variables would change the defaults, or point to a server outside the benchmark.
  for (const name in process.env) if (name.startsWith("LATCHLOG_")) delete process.env[name];
  if (only.includes("peers") || only.includes("sign-ins")) installPackages();
  const machine = describeMachine(root.folder);
  const results: Report["sections"] = {};
  for (const { name, run, ...headings } of sections.filter(({ name }) => only.includes(name))) {
    progress(`== ${name}`);
    const workspace = root.nest(name);
    results[name] = { ...headings, ...(await run(settings, workspace)) };
    await workspace.close();
  }
  const verdicts = targets.map((target) => evaluateTarget(target, results));
  const report: Report = { machine, settings, sections: results, targets: verdicts };
  console.log(json ? JSON.stringify(report, null, 2) : formatReport(report));
  writePage?.(formatReport(report));
});
