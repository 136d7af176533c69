import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import type { ServeOptions } from "../../../src/server/index.js";
import type { Link } from "./link.js";

export type Defect = "without-fence" | "without-dedup";

interface Setup {
  readonly name: string;
  readonly link: Link;
  readonly options: Omit<ServeOptions, "masterKey"> & { masterKey: string };
  readonly defect?: Defect;
  log(line: string): void;
  /** Called when a serving host exits without being told to. */
  onCrash(): void;
}

const inChild = (name: string) => new URL(`../child/${name}.mjs`, import.meta.url);

/** Runs one host at a time as a child process, from `dist`. The host can be stopped and started again. */
export class HostProcess {
  /** Set while the host is running and ready. */
  serving: { id: string; httpUrl: string } | undefined;
  private child: ChildProcess | undefined;
  private exited: Promise<unknown[]> = Promise.resolve([]);

  constructor(private readonly setup: Setup) {}

  get name(): string {
    return this.setup.name;
  }

  get link(): Link {
    return this.setup.link;
  }

  /** Resolves to undefined once the host is serving, or to its last line of output if it exits first. */
  async start(clockAheadMs = 0): Promise<string | undefined> {
    const { link, options, defect, log, onCrash } = this.setup;
    const child = fork(inChild("host"), {
      execArgv: ["clock", defect].filter(Boolean).map((name) => `--import=${inChild(name)}`),
      env: {
        ...process.env,
        FAULTS_HOST_OPTIONS: JSON.stringify({ ...options, nats: link.nats }),
        FAULTS_CLOCK_AHEAD_MS: String(clockAheadMs),
      },
      silent: true,
    });
    let lastLine = "";
    for (const input of [child.stdout, child.stderr]) {
      createInterface({ input }).on("line", (line) => {
        lastLine = line;
        log(line);
      });
    }
    this.child = child;
    // Kill the child on exit, because a paused host cannot notice that its parent has gone.
    const kill = () => child.kill("SIGKILL");
    process.once("exit", kill);
    this.exited = once(child, "close").finally(() => {
      process.off("exit", kill);
      if (this.serving) onCrash();
      this.serving = undefined;
    });
    [this.serving] = await Promise.race([once(child, "message"), this.exited.then(() => [])]);
    return this.serving ? undefined : lastLine;
  }

  /** Resolves to the exit code. */
  async end(signal: "SIGKILL" | "SIGTERM"): Promise<unknown> {
    this.serving = undefined;
    this.child?.kill(signal);
    return (await this.exited)[0];
  }

  signal(signal: "SIGSTOP" | "SIGCONT"): void {
    this.child.kill(signal);
  }

  setClock(clockAheadMs: number): void {
    this.child.send({ clockAheadMs });
  }

  async isHealthy(): Promise<boolean> {
    if (!this.serving) return false;
    const response = await fetch(`${this.serving.httpUrl}/health`, { signal: AbortSignal.timeout(2000) });
    const body = await response.text();
    if (!response.ok) throw new Error(`${this.name}: ${body}`);
    return true;
  }
}
