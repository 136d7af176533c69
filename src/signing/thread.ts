import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { ignore, LatchlogError } from "../engine/base/errors.js";
import { signingLimits } from "./limits.js";
import type { Outcomes, Task } from "./worker.js";

/** By way of the package's root, which finds the built file from the source too. */
const workerScript = new URL("../../dist/signing/worker.js", import.meta.url);
const idleMs = 60_000;

/**
 * Runs OpenPGP.js, one task at a time, where it cannot hold up the event loop or fill Node's pool of threads.
 * The worker starts with the first task and ends when idle, and whatever was left of a key in its heap with it.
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
    // The host's own flags, such as a loader, are not for it.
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
