// Measurements that a process takes of itself. This is JavaScript because the host runs without a TypeScript loader.
import { writeFileSync } from "node:fs";
import { Session } from "node:inspector/promises";

const tickMs = 2;

/** @type {Session | undefined} */
let inspector;
/** @type {NodeJS.Timeout | undefined} */
let ticker;
/** @type {{ endedAt: number, ms: number }[]} */
let ticks = [];
/** @type {{ endedAt: number, ms: number }[]} */
let collections = [];
const collector = new PerformanceObserver((list) => {
  for (const { startTime, duration } of list.getEntries()) {
    collections.push({ endedAt: performance.timeOrigin + startTime + duration, ms: duration });
  }
});

export const gauges = {
  /** The CPU time of all threads, including the garbage collector's. */
  cpuUs() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },

  /** The peak resident set size. */
  peakMiB: () => process.resourceUsage().maxRSS / 1024,

  /** The size of the heap and buffers after a full garbage collection. Needs `--expose-gc`. */
  liveBytes() {
    if (!globalThis.gc) throw new Error("This process was started without --expose-gc.");
    // The second collection finishes freeing the buffers that the first found unreachable.
    globalThis.gc();
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  },

  startTicking() {
    let lastMs = performance.now();
    [ticks, collections] = [[], []];
    collector.observe({ type: "gc" });
    ticker = setInterval(() => {
      const nowMs = performance.now();
      ticks.push({ endedAt: Date.now(), ms: nowMs - lastMs });
      lastMs = nowMs;
    }, tickMs);
  },

  /** Returns the intervals between timer ticks, and the garbage collections. A long interval is an event loop stall. */
  stopTicking() {
    clearInterval(ticker);
    collector.disconnect();
    return { ticks, collections };
  },

  async startProfile() {
    inspector = new Session();
    inspector.connect();
    await inspector.post("Profiler.enable");
    await inspector.post("Profiler.setSamplingInterval", { interval: 250 });
    await inspector.post("Profiler.start");
  },

  /** @param {string} path */
  async saveProfile(path) {
    writeFileSync(path, JSON.stringify((await inspector?.post("Profiler.stop"))?.profile));
    inspector?.disconnect();
  },
};
