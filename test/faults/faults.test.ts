// The short run. `npm run test:faults` is the long one.
import { expect, test } from "vitest";
import { singleUseValues } from "../support/samples/one-time.js";
import { eachOnce } from "./harness/plan.js";
import { describeRun } from "./harness/report.js";
import { runFaults } from "./harness/run.js";
import { SeededRandom } from "./harness/seeded-random.js";

const seed = "short";
const timeout = 600_000;

test.for([
  { servers: 1, layout: "regional" },
  { servers: 3, layout: "compact" },
] as const)(
  "no kind of fault causes a violation (servers: $servers, $layout)",
  { timeout },
  async ({ servers, layout }) => {
    const plan = eachOnce(new SeededRandom(seed), servers);
    const report = await runFaults({ seed, servers, layout, plan });
    expect(report.violations.length, describeRun(report)).toBe(0);

    // An idle run would also have no violations, so check that the run did real work.
    const { history, snapshots, trims } = report;
    expect(history.calls.filter(({ reply }) => reply?.ok).length).toBeGreaterThan(300);
    expect(history.calls.some(({ retried, reply }) => retried && reply?.ok)).toBe(true);
    expect(history.afterEverywhere.length).toBeGreaterThan(0);
    const won = history.races.filter(({ uses }) => uses.some(({ code }) => code === "ok"));
    expect(new Set(won.map(({ thing }) => thing)).size).toBe(singleUseValues.length);
    expect(history.chains.some(({ uses }) => uses.length > 1)).toBe(true);
    expect(history.calls.some(({ reply }) => reply?.result?.newGeneration)).toBe(true);
    expect(snapshots).toBeGreaterThan(0);
    expect(trims).toBeGreaterThan(0);
  },
);

test.for([
  { defect: "without-fence", fault: "delayCommit", rule: "chain" },
  { defect: "without-dedup", fault: "cutBeforeReply", rule: "twice" },
] as const)(
  "the checker reports a violation of $rule when hosts run $defect",
  { timeout },
  async ({ defect, fault, rule }) => {
    const report = await runFaults({ seed, servers: 1, defect, plan: Array(30).fill([fault]) });
    const broken = report.violations.map((violation) => violation.rule);
    expect(broken, describeRun(report)).toContain(rule);
  },
);
