import { LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { measureClockOffset } from "../nats/clock-offset.js";
import type { JetStream } from "../nats/jetstream.js";

/**
 * The wall clock, checked against NATS's clock. A commit's time decides what has expired, so a single command
 * decided by a clock that is a year ahead would expire everything in its partition.
 */
export class HostClock {
  /** NATS's time at the moment when the steady clock read 0. It reveals a jump of the wall clock at once. */
  private natsTimeAtZero = Number.NaN;

  constructor(private readonly js: JetStream) {}

  /** Measures NATS's clock again. */
  async synchronise(): Promise<void> {
    const { offsetMs, roundTripMs, wallAheadMs } = await measureClockOffset(this.js);
    // A slow reply says little about the time, so it does not replace an earlier measurement.
    if (roundTripMs > limits.clockSkewMs / 2 && !Number.isNaN(this.natsTimeAtZero)) return;
    this.natsTimeAtZero = offsetMs + wallAheadMs;
  }

  /** The time in milliseconds since 1970. It throws `clock_skew` if NATS's clock disagrees. */
  now(): number {
    const { runtime } = this.js;
    const now = runtime.wallNow();
    const aheadMs = now - (this.natsTimeAtZero + runtime.steadyNow(now));
    if (Math.abs(aheadMs) <= limits.clockSkewMs) return now;
    const gap = `${Math.round(Math.abs(aheadMs) / 1000)} s ${aheadMs > 0 ? "ahead of" : "behind"}`;
    const problem = `this host's clock is ${gap} NATS's; the limit is ${limits.clockSkewMs / 1000} s`;
    throw new LatchlogError("clock_skew", `${problem}. Set both by NTP`);
  }
}
