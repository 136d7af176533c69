// What a process can measure of itself. JavaScript, because the host loads it, and runs with no TypeScript loader.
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
  /** Of all its threads, so the collector's work counts. */
  cpuUs() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },

  /** The most that it has ever held in RAM. */
  peakMiB: () => process.resourceUsage().maxRSS / 1024,

  /** What is left after a full collection, on the heap and in buffers. Needs `--expose-gc`. */
  liveBytes() {
    if (!globalThis.gc) throw new Error("This process was started without --expose-gc.");
    // The second finishes freeing the buffers that the first found dead.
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

  /** Each interval between two turns of a fast timer: a long one is a stall of the event loop. And each collection. */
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
