import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { ignore, LatchlogError } from "../engine/base/errors.js";
import { signingLimits } from "./limits.js";
import type { Outcomes, Task } from "./worker.js";

/** The path goes through the package's root, so that it finds the built worker when this file runs from `src` too. */
const workerScript = new URL("../../dist/signing/worker.js", import.meta.url);
const idleMs = 60_000;

/**
 * Runs OpenPGP.js tasks one at a time in a worker thread, so that they block neither the event loop nor Node's
 * thread pool. The worker starts with the first task. It ends when idle, which also discards any key material
 * in its heap.
 */
export class Thread {
  private worker: Worker | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private lastTask: Promise<unknown> = Promise.resolve();
  private waiting = 0;

  run<T extends Task>(task: T, signal: AbortSignal): Promise<Outcomes[T["kind"]]> {
    if (this.waiting >= signingLimits.openPgpWaits) {
      throw new LatchlogError(
        "overloaded",
        `${signingLimits.openPgpWaits} requests are waiting for a key already`,
      );
    }
    this.waiting++;
    const outcome = this.lastTask.then(() => this.perform(task, signal)).finally(() => this.waiting--);
    this.lastTask = outcome.then(ignore, ignore);
    return outcome;
  }

  private async perform<T extends Task>(task: T, signal: AbortSignal): Promise<Outcomes[T["kind"]]> {
    signal.throwIfAborted();
    clearTimeout(this.idleTimer);
    // Do not pass the host's Node flags, such as a loader, to the worker.
    this.worker ??= new Worker(workerScript, { execArgv: [] });
    const { worker } = this;
    try {
      worker.ref();
      worker.postMessage(task);
      const [outcome] = await once(worker, "message", { signal });
      this.idleTimer = setTimeout(() => this.stop(), idleMs).unref();
      return outcome;
    } catch (error) {
      this.stop();
      throw error;
    } finally {
      worker.unref();
    }
  }

  private stop(): void {
    void this.worker?.on("error", ignore).terminate();
    this.worker = undefined;
  }
}
