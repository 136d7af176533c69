// The long run: `npm run test:faults`. See README.md for its options.
import { randomBytes } from "node:crypto";
import { Command, InvalidArgumentError, Option } from "commander";
import { faults } from "./harness/faults.js";
import { atRandom, type FaultBatch } from "./harness/plan.js";
import { describeRun } from "./harness/report.js";
import { runFaults } from "./harness/run.js";
import { SeededRandom } from "./harness/seeded-random.js";

function parseCount(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("Expected a whole number above 0.");
  return Number(text);
}

function parseBatch(text: string): FaultBatch {
  const names = text.split("+");
  if (names.every((name) => Object.hasOwn(faults, name))) return names;
  throw new InvalidArgumentError(`The faults are ${Object.keys(faults).join(", ")}.`);
}

const options = new Command("npm run test:faults --")
  .description("Injects faults into real hosts and NATS servers under load, and checks every call.")
  .option("--seed <text>", "repeats a run's faults", randomBytes(4).toString("hex"))
  .option("--faults <count>", "how many to inject", parseCount, 200)
  .addOption(new Option("--servers <count>", "default: a run with each").choices(["1", "3", "5"]))
  .addOption(new Option("--layout <kind>").choices(["compact", "regional"]).default("compact"))
  .option("--only <fault+fault>", "inject just these, together, again and again", parseBatch)
  .parse()
  .opts();

// Exit explicitly, so that the exit handlers stop the servers and hosts. Dying from the signal would skip them.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit(1));

for (const servers of options.servers ? [Number(options.servers)] : [1, 3, 5]) {
  const { seed, only, layout } = options;
  console.log(`Seed ${seed}, servers ${servers}, ${layout} layout`);
  const report = await runFaults({
    seed,
    servers,
    layout,
    faults: options.faults,
    plan: only ? Array(options.faults).fill(only) : atRandom(new SeededRandom(seed), servers),
    onBatch: (names, tookMs, soFar) =>
      console.log(
        `${String(soFar).padStart(5)} ${(tookMs / 1000).toFixed(1).padStart(5)} s  ${names.join(" + ")}`,
      ),
  });
  console.log(describeRun(report));
  if (report.violations.length > 0) process.exitCode = 1;
}
