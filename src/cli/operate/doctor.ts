import { type Command, Option } from "commander";
import { LatchlogError } from "../../engine/base/errors.js";
import { clientCommand } from "../shared/connection.js";
import { listed } from "../shared/flags.js";
import { counted, printValue } from "../shared/output.js";
import type { DoctorFlags } from "./run-doctor.js";

export function monitorUrlsOption(): Option {
  return new Option(
    "--monitor-urls <urls>",
    "the NATS servers' monitoring ports, to check fsync and their limits",
  )
    .env("LATCHLOG_MONITOR_URLS")
    .argParser((text, earlier: string[] | undefined) => (text ? listed(text, earlier) : earlier));
}

export function addDoctor(program: Command): void {
  clientCommand(program, "doctor")
    .description("look for NATS settings, limits and clocks that put the deployment at risk")
    .addOption(monitorUrlsOption())
    .option("--check", "exit with 1 if there is a warning")
    .action(async (flags: DoctorFlags & { check?: boolean }) => {
      const { runDoctor } = await import("./run-doctor.js");
      const warnings = (await runDoctor(flags)).map(({ check, message }) => ({ check, message }));
      const lines = warnings.map(({ check, message }) => `warning: ${check}: ${message}`);
      await printValue(flags, { warnings }, lines.length > 0 ? lines : ["Every check has passed."]);
      if (flags.check && warnings.length > 0)
        throw new LatchlogError("unhealthy", `the checks gave ${counted(warnings.length, "warning")}`);
    });
}
