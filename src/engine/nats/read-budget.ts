import { limits } from "../base/limits.js";
import type { Runtime } from "../base/runtime.js";
import type { NatsPort } from "./connection/connect.js";

const overdueMs = 250;

/**
 * Limits how many large reads one connection has in flight. NATS disconnects a client as a slow consumer when too
 * many bytes are waiting to be sent to it, and the reads of many partitions add up.
 */
export class ReadBudget {
  private freeSlots: number = limits.readsInFlight;
  private readonly waiting: (() => void)[] = [];

  constructor(
    private readonly runtime: Runtime,
    private readonly nats: NatsPort,
  ) {}

  /**
   * Waits for a slot, which allows a read of up to `limits.readBytes`. Resolves to the function that frees it.
   *
   * A read that NATS does not answer, as in an election, must not hold up the reads of other streams. The slot of an
   * overdue read is therefore freed after a ping, whose answer arrives behind all the bytes that were waiting.
   */
  async acquire(): Promise<() => void> {
    if (this.freeSlots > 0) this.freeSlots--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    let isHeld = true;
    const release = (): void => {
      if (!isHeld) return;
      isHeld = false;
      timer.cancel();
      const wakeNext = this.waiting.shift();
      if (wakeNext) wakeNext();
      else this.freeSlots++;
    };
    const timer = this.runtime.setTimeout(() => void this.nats.flush().then(release, release), overdueMs);
    return release;
  }

  async run<T>(read: () => Promise<T>): Promise<T> {
    const release = await this.acquire();
    return read().finally(release);
  }
}
