import type { Runtime } from "./runtime.js";

/** A condition variable. A notification that nobody is waiting for is lost, so check the state before waiting. */
export class Condition {
  private waiters = new Set<() => void>();

  constructor(private readonly runtime: Runtime) {}

  notifyAll(): void {
    if (this.waiters.size === 0) return;
    const waiters = this.waiters;
    this.waiters = new Set();
    for (const wake of waiters) wake();
  }

  /** Resolves at the next notification, or after `timeoutMs`. */
  wait(timeoutMs?: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        timer?.cancel();
        this.waiters.delete(wake);
        resolve();
      };
      const timer =
        timeoutMs === undefined ? undefined : this.runtime.setTimeout(wake, Math.max(0, timeoutMs));
      this.waiters.add(wake);
    });
  }

  /** Resolves to true once `isMet` returns true, or to false after `timeoutMs`. */
  async until(isMet: () => boolean, timeoutMs?: number): Promise<boolean> {
    const { runtime } = this;
    const end = timeoutMs === undefined ? undefined : runtime.monotonicNow() + timeoutMs;
    while (!isMet()) {
      const leftMs = end === undefined ? undefined : end - runtime.monotonicNow();
      if (leftMs !== undefined && leftMs <= 0) return false;
      await this.wait(leftMs);
    }
    return true;
  }
}
