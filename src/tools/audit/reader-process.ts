import { type ChildProcess, fork } from "node:child_process";

/** Starts a process that reads the log for a host. It needs no master key and no admin token, and gets none. */
export function forkReader(program: URL, stderr: "pipe" | "ignore"): ChildProcess {
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !name.startsWith("LATCHLOG_")),
  );
  return fork(program, { env, execArgv: [], stdio: ["ignore", "ignore", stderr, "ipc"] });
}
