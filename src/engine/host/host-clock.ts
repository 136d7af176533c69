import { LatchlogError } from "../base/errors.js";
import { limits } from "../base/limits.js";
import { systemRuntime } from "../base/system-runtime.js";
import { measureOffset } from "../nats/clock-offset.js";
import type { JetStream } from "../nats/jetstream.js";

/**
 * The wall clock, as long as it agrees with NATS's. One command decided by a clock that is a year ahead
 * would expire everything in its partition.
 */
export class HostClock {
  /** NATS's time when the steady clock read 0. Against that, a jump of the wall clock shows at once. */
  private natsAtOrigin = Number.NaN;

  async compare(js: JetStream): Promise<void> {
    const { offsetMs, roundTripMs, wallAheadMs } = await measureOffset(js);
    // A slow answer says little about the time, so the last good measure stands.
    if (roundTripMs > limits.clockSkewMs / 2 && !Number.isNaN(this.natsAtOrigin)) return;
    this.natsAtOrigin = offsetMs + wallAheadMs;
  }

  now(): number {
    const now = Date.now();
    const aheadMs = now - (this.natsAtOrigin + systemRuntime.steadyNow(now));
    if (Math.abs(aheadMs) <= limits.clockSkewMs) return now;
    const gap = `${Math.round(Math.abs(aheadMs) / 1000)} s ${aheadMs > 0 ? "ahead of" : "behind"}`;
    const problem = `this host's clock is ${gap} NATS's; the limit is ${limits.clockSkewMs / 1000} s`;
    throw new LatchlogError("clock_skew", `${problem}. Set both by NTP`);
  }
}
