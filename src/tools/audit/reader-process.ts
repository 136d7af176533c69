import { type ChildProcess, fork } from "node:child_process";
import { constants, setPriority } from "node:os";

/** Starts a process that reads the log for a host. It needs no master key and no admin token, and gets none. */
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
