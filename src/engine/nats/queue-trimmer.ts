import { ignore } from "../base/errors.js";
import type { TimerHandle } from "../base/runtime.js";
import type { JetStream } from "./jetstream.js";
import type { StreamSubject } from "./subject-names.js";

const intervalMs = 500;

/** Removes consumed messages from a command queue, with at most one purge every `intervalMs`. */
export class QueueTrimmer {
  private consumedSeq = 0;
  private trimmedSeq = 0;
  private timer: TimerHandle | undefined;
  private stopped = false;

  constructor(
    private readonly js: JetStream,
    private readonly location: StreamSubject,
  ) {}

  /** Records that the messages up to and including `seq` may be removed. */
  consumed(seq: number): void {
    this.consumedSeq = Math.max(this.consumedSeq, seq);
    if (this.consumedSeq === this.trimmedSeq || this.stopped) return;
    this.timer ??= this.js.runtime.setTimeout(async () => {
      await this.trim();
      this.timer = undefined;
      // Schedule another purge if this one failed, or if more messages were consumed meanwhile.
      this.consumed(0);
    }, intervalMs);
  }

  /** Stops the timer. With `finish`, it purges one last time. Otherwise the queue's next reader removes the rest. */
  async stop(finish: boolean): Promise<void> {
    this.stopped = true;
    this.timer?.cancel();
    if (finish && this.consumedSeq > this.trimmedSeq) await this.trim();
  }

  /** Ignores a failure, because the messages only take up space until the next purge. */
  private async trim(): Promise<void> {
    const seq = this.consumedSeq;
    await this.js.purge(this.location, seq + 1).then(() => {
      this.trimmedSeq = seq;
    }, ignore);
  }
}
