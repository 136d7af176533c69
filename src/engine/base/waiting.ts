import { setTimeout as sleep } from "node:timers/promises";

/** Wakes whoever waits for something to change. A ring that nobody waits for is lost, so check first. */
export class Condition {
  private waiters = new Set<() => void>();

  notifyAll(): void {
    if (this.waiters.size === 0) return;
    const waiters = this.waiters;
    this.waiters = new Set();
    for (const wake of waiters) wake();
  }

  /** Resolves at the next ring, or after `timeoutMs`. */
  wait(timeoutMs?: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiters.delete(wake);
        resolve();
      };
      const timer = timeoutMs === undefined ? undefined : setTimeout(wake, Math.max(0, timeoutMs));
      this.waiters.add(wake);
    });
  }

  /** Resolves to true once `holds` does, or to false when the time is up. */
  async until(holds: () => boolean, timeoutMs?: number): Promise<boolean> {
    const end = timeoutMs === undefined ? undefined : performance.now() + timeoutMs;
    while (!holds()) {
      if (end !== undefined && performance.now() >= end) return false;
      await this.wait(end && end - performance.now());
    }
    return true;
  }
}

/** Doubles with each failure, with jitter so that those who failed together do not return together. */
export function backoffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(maxMs, firstMs * 2 ** failures) * (0.75 + Math.random() / 4);
}

/** Waits, and stops waiting when `signal` aborts. */
export async function pause(ms: number, signal?: AbortSignal): Promise<void> {
  await sleep(ms, undefined, { signal }).catch(ignore);
}

/** For failures that need no handling: say why where it is used. */
export function ignore(): void {}
