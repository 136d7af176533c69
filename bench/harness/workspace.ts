import { type ChildProcess, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, existsSync, mkdirSync, mkdtempSync, rmSync, statfsSync } from "node:fs";
import { createServer } from "node:net";
import { constants, tmpdir } from "node:os";
import { basename, join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";

const readyTimeoutMs = 30_000;
const stopTimeoutMs = 10_000;
const tmpfsType = 0x01021994;
// A server that runs as another user must be able to reach its own folder.
const passThrough = 0o711;

/** A temporary folder and the processes started in it, none of which outlives the run. */
export class Workspace {
  readonly folder: string;
  readonly #cleanups: (() => Promise<void>)[] = [];
  #closing: Promise<void> | undefined;

  private constructor(folder: string) {
    this.folder = folder;
    mkdirSync(folder, { recursive: true });
    chmodSync(folder, passThrough);
  }

  /** Runs the body of a process, then cleans up and exits: also on a failure or a signal. */
  static async main(body: (workspace: Workspace) => Promise<unknown>, folder = newFolder()): Promise<never> {
    const workspace = new Workspace(folder);
    const exitCode = await new Promise<number>((resolve) => {
      const fail = (error: unknown): void => {
        // Errors during shutdown are expected, because stopping a server under load breaks its clients.
        if (!workspace.#closing) console.error(error);
        resolve(1);
      };
      process.on("uncaughtException", fail);
      for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
        process.on(signal, () => resolve(128 + constants.signals[signal]));
      }
      body(workspace).then(() => resolve(0), fail);
    });
    await workspace.close();
    await new Promise((flushed) => process.stdout.write("", flushed));
    process.exit(exitCode);
  }

  nest(name: string): Workspace {
    const nested = new Workspace(join(this.folder, name));
    this.#cleanups.push(() => nested.close());
    return nested;
  }

  /** Registers a clean-up for a resource that `spawn` did not start. */
  defer(cleanup: () => Promise<void>): void {
    this.#cleanups.push(cleanup);
  }

  spawn(command: string, args: string[], options: SpawnOptions = {}): ChildProcess {
    if (this.#closing) throw new Error(`Cannot start ${command}: its workspace is closed.`);
    const child = spawn(command, args, { cwd: this.folder, ...options });
    this.#cleanups.push(() => stop(child, options.detached === true));
    return child;
  }

  /** Starts a server and waits until its output matches `ready`. Its output is shown only if that fails. */
  serve(command: string, args: string[], ready: RegExp, options: SpawnOptions = {}): Promise<ChildProcess> {
    const child = this.spawn(command, args, options);
    return new Promise((resolve, reject) => {
      let output = "";
      const fail = (why: string): void => reject(new Error(`${basename(command)} ${why}:\n${output}`));
      setTimeout(fail, readyTimeoutMs, `was not ready in ${readyTimeoutMs} ms`).unref();
      child.on("error", reject).on("close", (code, signal) => fail(`ended with ${signal ?? code}`));
      for (const stream of [child.stdout, child.stderr]) {
        stream?.on("data", (chunk: Buffer) => {
          output = output.slice(-4000) + chunk;
          if (ready.test(output)) resolve(child);
        });
      }
    });
  }

  /** Stops the processes, last started first, and deletes the folder. */
  close(): Promise<void> {
    this.#closing ??= (async () => {
      for (const cleanup of this.#cleanups.toReversed()) await cleanup();
      rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
    })();
    return this.#closing;
  }
}

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const address = server.address();
  await once(server.close(), "close");
  if (address === null || typeof address === "string") throw new Error("The system gave no loopback port.");
  return address.port;
}

/** Many systems keep /tmp in memory, where an fsync is free and the figures would mean nothing. */
function newFolder(): string {
  const disk = [tmpdir(), "/var/tmp"].find((path) => existsSync(path) && statfsSync(path).type !== tmpfsType);
  if (!disk) throw new Error(`${tmpdir()} is missing or in memory. Set TMPDIR to a folder on a disk.`);
  return mkdtempSync(join(disk, "latchlog-bench-"));
}

async function stop(child: ChildProcess, leadsGroup: boolean): Promise<void> {
  if (child.pid === undefined) return;
  if (child.exitCode === null && child.signalCode === null) {
    const exited = once(child, "exit");
    // SIGINT, because on SIGTERM PostgreSQL waits for its clients to leave.
    child.kill("SIGINT");
    await Promise.race([exited, delay(stopTimeoutMs, undefined, { ref: false })]);
    child.kill("SIGKILL");
    await exited;
  }
  try {
    // If the process group's leader was killed, its servers are still running.
    if (leadsGroup) process.kill(-child.pid, "SIGINT");
  } catch {
    // The process group is already empty, which is the normal case.
  }
}
