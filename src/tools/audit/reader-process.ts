import { type ChildProcess, fork } from "node:child_process";
import { constants, setPriority } from "node:os";

/**
 * Starts a child process that reads the log for a host. The `LATCHLOG_` variables are removed from its
 * environment, because it needs neither the master key nor the admin token.
 */
export function forkReader(program: URL, stderr: "pipe" | "ignore"): ChildProcess {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !name.startsWith("LATCHLOG_")),
  );
  return fork(program, { env, execArgv: [], stdio: ["ignore", "ignore", stderr, "ipc"] });
}

/** Lowers the calling process's priority by one step. At the lowest priority, a busy machine would make it time out. */
export function lowerPriority(): void {
  try {
    setPriority(constants.priority.PRIORITY_BELOW_NORMAL);
  } catch {
    // The priority is already lower, or a sandbox forbids changing it.
  }
}
