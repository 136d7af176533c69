import { LatchlogError } from "../base/errors.js";
import type { Runtime } from "../base/runtime.js";
import { type StreamReader, stallMs } from "./stream-reader.js";

/** Ends a read that makes no progress. A `StreamReader` by itself would go on retrying for ever. */
export class StallTimer {
  private progressAt: number;

  constructor(
    private readonly runtime: Runtime,
    private readonly reader: StreamReader,
  ) {
    this.progressAt = runtime.monotonicNow();
  }

  /** Call this after handling a batch, so that the time spent on handling it does not count as a stall. */
  reset(): void {
    this.progressAt = this.runtime.monotonicNow();
  }

  /** After `stallMs` without progress, throws the reader's last error, or else `unavailable` with `message`. */
  throwIfStalled(message: string): void {
    if (this.runtime.monotonicNow() - this.progressAt <= stallMs) return;
    throw this.reader.lastError ?? new LatchlogError("unavailable", message);
  }
}
