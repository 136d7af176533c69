import { randomBytes, randomUUID } from "node:crypto";
import { uptime } from "node:os";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { ignore } from "./errors.js";
import type { Runtime, TimerHandle, TimerOptions } from "./runtime.js";

/** If the gap between two clocks changes by less than this, the change is treated as measurement noise. */
const clockNoiseMs = 100;

let suspendedMs = 0;
let wallAheadMs = Date.now() - performance.now();
let uptimeAheadMs = uptime() * 1000 - performance.now();

/**
 * `performance.now()` stops during a suspension. The system's uptime does not, but it is slow to read. So this
 * reads the uptime only when the wall clock has jumped, to tell a suspension from a clock that was set.
 */
function steadyNow(wall = Date.now()): number {
  const monotonic = performance.now();
  if (Math.abs(wall - monotonic - wallAheadMs) > clockNoiseMs) {
    const aheadMs = uptime() * 1000 - monotonic;
    suspendedMs += Math.max(0, aheadMs - uptimeAheadMs);
    [wallAheadMs, uptimeAheadMs] = [wall - monotonic, aheadMs];
  }
  return monotonic + suspendedMs;
}

function handleOf(timer: NodeJS.Timeout, options: TimerOptions | undefined): TimerHandle {
  if (options?.background) timer.unref();
  return { cancel: () => clearTimeout(timer) };
}

/** The real clocks and timers, and the operating system's random numbers. */
export const systemRuntime: Runtime = {
  wallNow: () => Date.now(),
  monotonicNow: () => performance.now(),
  steadyNow,
  setTimeout: (callback, delayMs, options) => handleOf(setTimeout(callback, delayMs), options),
  setInterval: (callback, everyMs, options) => handleOf(setInterval(callback, everyMs), options),
  sleep: (ms, signal) => sleep(ms, undefined, { signal }).catch(ignore),
  nextTurn: () => nextTurn(),
  random: () => Math.random(),
  randomBytes: (length) => randomBytes(length),
  randomUuid: () => randomUUID(),
};
