import { program } from "./program.js";
import { reportFailure } from "./shared/failure.js";

/** Runs one command line. A failure is reported on standard error, and sets `process.exitCode`. */
export async function run(args: readonly string[]): Promise<void> {
  try {
    await program.parseAsync(args, { from: "user" });
  } catch (error) {
    reportFailure(error, program.opts().json === true);
  }
}
