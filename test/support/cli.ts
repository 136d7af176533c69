import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { Readable } from "node:stream";
import { vi } from "vitest";
import { cleanUp, tempFolder } from "./nats/servers.js";

export const root = join(import.meta.dirname, "../..");
export const bin = join(root, "dist/cli/main.js");

export interface RunOptions {
  cwd?: string;
  /** Added to an environment that has no `LATCHLOG_*` variable. */
  env?: Record<string, string>;
  input?: string | Uint8Array;
}

export function jsonLines(text: string) {
  return text
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

function environmentWith(added: RunOptions["env"]) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("LATCHLOG_"));
  return { ...Object.fromEntries(inherited), ...added };
}

/** Starts Node with these arguments. It is stopped with the test. */
export function startNode(args: string[], { cwd = tempFolder(), env, input }: RunOptions = {}) {
  const child = spawn(process.execPath, args, { cwd, env: environmentWith(env) });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
    });
  }
  child.stdin.on("error", () => {}).end(input);
  const ended = once(child, "close").then(([code, signal]) => ({ code, signal, ...output }));
  const stop = (signal: NodeJS.Signals = "SIGTERM") => {
    child.kill(signal);
    return ended;
  };
  cleanUp(() => stop());
  return { child, output, ended, stop };
}

export const startCli = (args: string[], options?: RunOptions) => startNode([bin, ...args], options);

/** A job prints progress after 5 s. On a busy machine any job may take that long, so these lines are removed. */
const progressLine = /^(\{"note":.*"done":\d+.*\}|[a-z ]+: [\d,]+( of [\d,]+)? [a-z]+)\n/gm;

/** Runs the built `latchlog` until it exits. */
export async function runCli(args: string[], options?: RunOptions) {
  const run = await startCli(args, options).ended;
  return { ...run, stderr: run.stderr.replace(progressLine, "") };
}

let lastCall: Promise<unknown> = Promise.resolve();

/**
 * As `runCli`, but in this process, which saves loading the program again. Calls take turns, because each
 * replaces the process's standard streams, environment and working folder. Use `runCli` or `startCli` to test
 * signals, pipes, `serve` and `--actors`, and where the test has changed the clock or a limit.
 */
export function callCli(args: string[], options: RunOptions = {}) {
  const call = lastCall.then(() => runInProcess(args, options));
  lastCall = call.catch(() => {});
  return call;
}

async function runInProcess(args: string[], { cwd = tempFolder(), env, input = "" }: RunOptions) {
  const { run } = await import("../../src/cli/run.js");
  const before = { cwd: process.cwd(), env: process.env, exitCode: process.exitCode };
  const listeners = (["SIGINT", "SIGTERM"] as const).map((name) => [name, process.listeners(name)] as const);
  const output = { stdout: "", stderr: "" };
  process.chdir(cwd);
  Object.assign(process, { env: environmentWith(env), exitCode: 0 });
  const spies = [
    vi.spyOn(process, "stdin", "get").mockReturnValue(Readable.from([Buffer.from(input)])),
    ...(["stdout", "stderr"] as const).map((name) =>
      vi.spyOn(process[name], "write").mockImplementation((text) => {
        output[name] += text;
        return true;
      }),
    ),
  ];
  try {
    await run(args);
    return { code: process.exitCode, stdout: output.stdout, stderr: output.stderr.replace(progressLine, "") };
  } finally {
    for (const spy of spies) spy.mockRestore();
    Object.assign(process, { env: before.env, exitCode: before.exitCode });
    process.chdir(before.cwd);
    // A subcommand's own listeners would keep this process from being stopped.
    for (const [name, kept] of listeners) {
      for (const listener of process.listeners(name))
        if (!kept.includes(listener)) process.off(name, listener);
    }
  }
}

/** Runs `latchlog serve` on free ports, and resolves with what it printed once it serves. */
export async function serveCli(args: string[] = [], options?: RunOptions) {
  const running = startCli(["serve", "--json", "--http-port", "0", ...args], options);
  const failed = await Promise.race([
    running.ended,
    once(running.child.stdout, "data").then(() => undefined),
  ]);
  if (failed) throw new Error(`latchlog serve ended with ${failed.code}: ${failed.stderr}`);
  return { ...running, info: JSON.parse(running.output.stdout) };
}
