// The load process of the sections that use tokens but have no peers.
import type { Lane, Status } from "../../dist/index.js";
import { forEachIndex, secondsOf, seededIndexes } from "../harness/measure.js";
import { expose } from "../harness/remote.js";
import { type Flood, flood } from "./flood.js";
import { Tokens } from "./tokens.js";

const callersPerLane = 8;

export type TokenLoad = {
  issue(url: string, count: number): Promise<void>;
  /** Resolves to the number of rotations per second. */
  rotate(count: number, inFlight: number, lane: Lane): Promise<number>;
  /** Starts a few callers on each lane. Each sends its next command when the previous one has ended. */
  startCalling(): void;
  stopCalling(): Promise<{ queuedMs: number; directMs: number; failed: number }>;
  flood(lane: Lane, perSecond: number, seconds: number): Promise<Flood>;
  status(): Promise<Status>;
  rememberedIds(): Promise<number>;
  /** Throws unless every acknowledged change is stored exactly once. A failed change may or may not be stored. */
  check(): Promise<void>;
};

await expose((): TokenLoad => {
  let tokens: Tokens;
  let nextKey: () => number;
  let [acknowledged, inDoubt] = [0, 0];
  let callers: Promise<void>[] = [];
  let calling = false;
  let seen = { queuedMs: 0, directMs: 0, failed: 0 };

  async function rotateOne(lane: Lane): Promise<void> {
    await tokens.rotate(nextKey(), lane);
    acknowledged++;
  }

  async function keepCalling(lane: Lane): Promise<void> {
    while (calling) {
      const seconds = await secondsOf(() => rotateOne(lane).catch(() => seen.failed++));
      seen[`${lane}Ms`] = Math.max(seen[`${lane}Ms`], seconds * 1000);
    }
  }

  return {
    async issue(url, count) {
      tokens = await Tokens.issue(url, count);
      nextKey = seededIndexes(0x1a7c4106, count);
    },
    rotate: async (count, inFlight, lane) =>
      count / (await secondsOf(() => forEachIndex(count, inFlight, () => rotateOne(lane)))),
    startCalling() {
      calling = true;
      seen = { queuedMs: 0, directMs: 0, failed: 0 };
      callers = Array.from({ length: 2 * callersPerLane }, (_, at) =>
        keepCalling(at % 2 ? "queued" : "direct"),
      );
    },
    async stopCalling() {
      calling = false;
      await Promise.all(callers);
      inDoubt += seen.failed;
      return seen;
    },
    flood: (lane, perSecond, seconds) => flood(tokens.inspector, lane, perSecond, seconds),
    status: () => tokens.latch.status(),
    rememberedIds: () => tokens.inspector.rememberedIds(),
    async check() {
      const { counters, auditRecords } = await tokens.stored();
      if (counters === auditRecords && counters >= acknowledged && counters <= acknowledged + inDoubt) return;
      throw new Error(
        `${acknowledged} changes were acknowledged and ${inDoubt} failed, but the counters add up to ` +
          `${counters} and there are ${auditRecords} audit records.`,
      );
    },
  };
});
