// The simulation's command line: npm run test:sim -- [--seeds N] [--first N] [--seed TEXT] [--defect NAME]
import { fork } from "node:child_process";
import { once } from "node:events";
import { availableParallelism } from "node:os";
import { Command, InvalidArgumentError, Option } from "commander";

function wholeNumber(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("Expected a whole number above 0.");
  return Number(text);
}

const defects = ["intake-loss", "deposed-leader", "client-clock", "no-fence", "no-dedup"];
const options = new Command("npm run test:sim --")
  .description(
    "Runs hosts, clients and followers on virtual time over a model of NATS, injects faults, and checks every call.",
  )
  .option("--seeds <count>", "how many seeds to run", wholeNumber, 1000)
  .option("--first <seed>", "the first seed; the others count up from it (default: random)", wholeNumber)
  .option("--seed <seed>", "run only this seed, and print its faults and the hosts' logs", wholeNumber)
  .option("--messages", "also print every message")
  .option("--faults <count>", "how many faults each seed injects", wholeNumber, 100)
  .option("--workers <count>", "how many seeds run at once", wholeNumber, availableParallelism())
  .option("--keep-going", "do not stop at the first violation")
  .option("--traces", "print a digest of each seed's messages")
  .addOption(new Option("--defect <name>", "put a known bug back into the engine").choices(defects))
  .parse()
  .opts();

const first = options.seed ?? options.first ?? 1 + Math.floor(Math.random() * 1e9);
const last = first + (options.seed ? 0 : options.seeds - 1);
const startedAt = performance.now();
const totals = new Map<string, { times: number; seeds: number }>();
const failed: number[] = [];
let [next, finished] = [first, 0];

async function work(): Promise<void> {
  const { defect, faults, seed, messages } = options;
  const settings = JSON.stringify({ defect, faults, verbose: messages ? 2 : Number(seed !== undefined) });
  const worker = fork(new URL("worker.ts", import.meta.url), [settings], {
    execArgv: [...process.execArgv, "--max-semi-space-size=64"],
  });
  const died = once(worker, "exit").then(() => []);
  const answer = () => Promise.race([once(worker, "message"), died]);
  await answer();
  while (next <= last && (failed.length === 0 || options.keepGoing)) {
    const seed = next++;
    worker.send(String(seed));
    const [result] = await answer();
    if (!result) throw new Error(`the process that ran seed ${seed} has died`);
    record(seed, result);
  }
  worker.disconnect();
}

function record(seed: number, { scenario, violations, counts, trace }): void {
  for (const [what, times] of Object.entries<number>(counts)) {
    const total = totals.get(what) ?? { times: 0, seeds: 0 };
    totals.set(what, { times: total.times + times, seeds: total.seeds + Math.sign(times) });
  }
  if (options.traces) console.log(`seed ${seed} trace ${trace}`);
  if (++finished % 100 === 0) console.error(`${finished} seeds, ${seconds()} s`);
  if (violations.length === 0) return;
  failed.push(seed);
  const flags = [
    `--seed ${seed}`,
    options.defect && `--defect ${options.defect}`,
    `--faults ${options.faults}`,
  ];
  console.log(`Seed ${seed} failed: ${JSON.stringify(scenario)}\n${violations.join("\n")}`);
  console.log(`To repeat it: npm run test:sim -- ${flags.filter(Boolean).join(" ")}\n`);
}

const seconds = () => Math.round((performance.now() - startedAt) / 1000);

await Promise.all(Array.from({ length: Math.min(options.workers, last - first + 1) }, work));
const rows = [...totals].sort(([a], [b]) => a.localeCompare(b));
console.log(`${"times".padStart(10)} ${"seeds".padStart(6)}`);
for (const [what, { times, seeds }] of rows)
  console.log(`${String(times).padStart(10)} ${String(seeds).padStart(6)}  ${what}`);
const faults = rows.reduce((sum, [what, { times }]) => sum + (what.startsWith("faults:") ? times : 0), 0);
console.log(
  `${finished} seeds from ${first}, ${faults} faults, ${seconds()} s. Seeds with a violation: ${failed.join(", ") || "none"}`,
);
process.exitCode = failed.length > 0 ? 1 : 0;
