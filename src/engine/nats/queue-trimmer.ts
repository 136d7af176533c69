import { ignore } from "../base/errors.js";
import type { TimerHandle } from "../base/runtime.js";
import type { JetStream } from "./jetstream.js";
import type { StreamSubject } from "./subject-names.js";

const intervalMs = 500;

/** Removes consumed messages from a command stream, a batch at a time. */
export class QueueTrimmer {
  private consumedSeq = 0;
  private trimmedSeq = 0;
  private timer: TimerHandle | undefined;
  private stopped = false;

  constructor(
    private readonly js: JetStream,
    private readonly location: StreamSubject,
  ) {}

  consumed(seq: number): void {
    this.consumedSeq = Math.max(this.consumedSeq, seq);
    if (this.consumedSeq === this.trimmedSeq || this.stopped) return;
    this.timer ??= this.js.runtime.setTimeout(async () => {
      await this.trim();
      this.timer = undefined;
      this.consumed(0);
    }, intervalMs);
  }

  /** With `finish`, trims what is left. Otherwise that falls to whoever reads the stream next. */
  async stop(finish: boolean): Promise<void> {
    this.stopped = true;
    this.timer?.cancel();
    if (finish && this.consumedSeq > this.trimmedSeq) await this.trim();
  }

  /** A failure costs only space, until the next attempt. */
  private async trim(): Promise<void> {
    const seq = this.consumedSeq;
    await this.js.purge(this.location, seq + 1).then(() => {
      this.trimmedSeq = seq;
    }, ignore);
  }
}
