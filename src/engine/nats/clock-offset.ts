import type { JetStream } from "./jetstream.js";

export interface ClockOffset {
  /** How far NATS's clock is ahead of the local wall clock. The error is at most half of `roundTripMs`. */
  readonly offsetMs: number;
  readonly roundTripMs: number;
  /** How far the wall clock was ahead of the steady clock at the time of the measurement. */
  readonly wallAheadMs: number;
}

/** Compares the local clocks with NATS's clock, using one request. */
export async function measureClockOffset(js: JetStream): Promise<ClockOffset> {
  const sentAt = js.runtime.steadyNow();
  const time = await js.time();
  const wall = js.runtime.wallNow();
  const steady = js.runtime.steadyNow(wall);
  const roundTripMs = steady - sentAt;
  return { offsetMs: Math.round(time + roundTripMs / 2 - wall), roundTripMs, wallAheadMs: wall - steady };
}
