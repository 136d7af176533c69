// Runs the seeds that `main.ts` sends it, one at a time, and sends back each result.
import "./harness/globals.js";
import { describeViolations } from "../faults/harness/report.js";
import { defects } from "./harness/defects.js";
import { simulate } from "./harness/simulate.js";

const { defect, faults, verbose } = JSON.parse(process.argv[2]);
defects[defect]?.();
// Stack traces are costly, and repeating a failed seed shows them.
if (verbose === 0) Error.stackTraceLimit = 0;

process.on("message", async (seed: string) => {
  const log = verbose > 0 ? console.log : undefined;
  const { violations, ...result } = await simulate({ seed, faults, log, logsMessages: verbose > 1 });
  process.send({ ...result, violations: describeViolations(violations) });
});
process.on("disconnect", () => process.exit());
process.send("ready");
