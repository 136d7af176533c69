import { type ChildProcess, spawn } from "node:child_process";
import { createInterface } from "node:readline";
import { LatchlogError } from "../../engine/base/errors.js";
import { checkNatsVersion, findNatsBinary } from "./binary.js";
import { loopback } from "./config.js";

/** This is long because nats-server checks its whole store after a crash. */
const defaultStartTimeoutMs = 600_000;
export const stopTimeoutMs = 30_000;
const keptLogLines = 10;

export interface ProcessOptions {
  /** Default: see `findNatsBinary`. */
  readonly binary?: string;
  readonly env?: NodeJS.ProcessEnv;
  /**
   * By default the server has its own process group, so that Ctrl-C reaches only the host, which needs NATS
   * to finish its last commit. Set this for a temporary server, so that it ends with its terminal.
   */
  readonly sharesProcessGroup?: boolean;
  readonly startTimeoutMs?: number;
  readonly onLog?: (line: string) => void;
}

export interface NatsExit {
  readonly code: number | null;
  readonly signal: NodeJS.Signals | null;
  /** Whether `stop()` was called first. */
  readonly requested: boolean;
  readonly lastLogLines: readonly string[];
}

export interface NatsServer {
  readonly url: string;
  readonly port: number;
  readonly pid: number;
  /** Resolves, and never rejects, once the process has gone. */
  readonly exited: Promise<NatsExit>;
  /** Sends a signal, unless the process has gone. */
  signal(signal: NodeJS.Signals): void;
  /** Shuts the server down, by force if it takes over 30 seconds. Safe to repeat. */
  stop(): Promise<void>;
}

/** Runs nats-server with these arguments, and resolves when its log says that it is ready. */
export async function spawnNats(args: readonly string[], options: ProcessOptions = {}): Promise<NatsServer> {
  const { binary = findNatsBinary(), startTimeoutMs = defaultStartTimeoutMs } = options;
  await checkNatsVersion(binary);
  const child = spawn(binary, args, {
    env: options.env,
    detached: !options.sharesProcessGroup,
    stdio: ["ignore", "ignore", "pipe"],
    windowsHide: true,
  });
  killOnExit(child);

  const lastLogLines: string[] = [];
  let requested = false;
  child.on("error", (error) => lastLogLines.push(error.message));
  const exited = new Promise<NatsExit>((resolve) => {
    child.once("close", (code, signal) => resolve({ code, signal, requested, lastLogLines }));
  });
  const listening = new Promise<number>((resolve) => {
    let port = 0;
    createInterface({ input: child.stderr }).on("line", (line) => {
      if (lastLogLines.push(line) > keptLogLines) lastLogLines.shift();
      port ||= Number(/\[INF\] Listening for client connections on \S+:(\d+)$/.exec(line)?.[1] ?? 0);
      if (line.endsWith("[INF] Server is ready")) resolve(port);
      options.onLog?.(line);
    });
  });

  const awaitOrKill = async <T>(done: Promise<T>, withinMs: number, reason: string): Promise<T> => {
    const timer = setTimeout(() => {
      lastLogLines.push(`Killed: ${reason} within ${withinMs} ms.`);
      child.kill("SIGKILL");
    }, withinMs);
    return done.finally(() => clearTimeout(timer));
  };

  const outcome = await awaitOrKill(Promise.race([listening, exited]), startTimeoutMs, "not ready");
  if (typeof outcome !== "number" || child.pid === undefined) throw startFailure(await exited);
  return {
    url: `nats://${loopback}:${outcome}`,
    port: outcome,
    pid: child.pid,
    exited,
    signal: (signal) => void child.kill(signal),
    async stop() {
      requested = true;
      child.kill("SIGTERM");
      // A suspended process acts on SIGTERM only once it runs again.
      if (process.platform !== "win32") child.kill("SIGCONT");
      await awaitOrKill(exited, stopTimeoutMs, "not stopped");
    },
  };
}

function startFailure({ code, signal, lastLogLines }: NatsExit): LatchlogError {
  const log = lastLogLines.join("\n");
  const taken = /listen tcp (\S+):(\d+): bind: (?:address already in use|Only one usage)/.exec(log);
  if (taken) {
    return new LatchlogError(
      "port_taken",
      `NATS cannot listen on port ${taken[2]} of ${taken[1]}: another program has it. Stop that program or choose another port.`,
    );
  }
  return new LatchlogError(
    "nats_start_failed",
    `nats-server ended (${signal ?? `exit code ${code}`}) before it was ready. Its last log lines:\n${log}`,
  );
}

const children = new Set<ChildProcess>();

function killChildren(): void {
  for (const child of children) child.kill("SIGKILL");
}

/**
 * Kills the child when this process ends through `process.exit()` or an uncaught error. No acknowledged write
 * is lost, because every write is synced.
 */
function killOnExit(child: ChildProcess): void {
  if (children.size === 0) process.on("exit", killChildren);
  children.add(child);
  child.once("close", () => {
    children.delete(child);
    if (children.size === 0) process.off("exit", killChildren);
  });
}
