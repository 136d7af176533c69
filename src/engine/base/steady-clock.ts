import { uptime } from "node:os";

/** A smaller change in the difference between two clocks is noise in reading them. */
const noticeableMs = 100;

let suspendedMs = 0;
let wallAheadMs = Date.now() - performance.now();
let uptimeAheadMs = uptime() * 1000 - performance.now();

/**
 * Milliseconds on a clock that nobody can set, and that keeps counting while the machine is suspended.
 *
 * `performance.now()` stops during a suspension. The system's uptime does not, but it is slow to read. So the
 * uptime is read only when the wall clock has jumped, to tell a suspension from a clock that was set.
 */
export function steadyNow(wall = Date.now()): number {
  const monotonic = performance.now();
  if (Math.abs(wall - monotonic - wallAheadMs) > noticeableMs) {
    const aheadMs = uptime() * 1000 - monotonic;
    suspendedMs += Math.max(0, aheadMs - uptimeAheadMs);
    [wallAheadMs, uptimeAheadMs] = [wall - monotonic, aheadMs];
  }
  return monotonic + suspendedMs;
}

/**
 * Returns a function that tells the milliseconds since this call, for a time limit that must not be overrun.
 * Where the two clocks disagree it takes the longer time, since a paused virtual machine stops the steady one.
 */
export function stopwatch(): () => number {
  const wall = Date.now();
  const steady = steadyNow(wall);
  return () => Math.max(Date.now() - wall, steadyNow() - steady);
}
