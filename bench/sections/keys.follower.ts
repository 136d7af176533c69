// A service that verifies API keys.
import { hash } from "node:crypto";
import { apiKey, apiKeyIndex, connect, type Latch } from "../../dist/index.js";
import { gauges } from "../harness/gauges.js";
import { medians, rotate, secondsOf, seededIndexes } from "../harness/measure.js";
import { expose } from "../harness/remote.js";
import { LogInspector } from "../latchlog/log-inspector.js";
import { machineMs, secretOf } from "../latchlog/secrets.js";

const checksPerRound = 200_000;

type Figures = Record<string, number>;

export type KeyFollower = {
  follow(url: string, count: number): Promise<Figures>;
  verify(rounds: number): Promise<Figures>;
  rebuild(): Promise<Figures>;
  cpuUs(): number;
  /** `ids` are those of the first keys, in order. */
  watch(ids: string[]): void;
  /** When each watched key was first refused. */
  refusedMs(): Promise<(number | undefined)[]>;
  close(): Promise<void>;
};

const followKeys = (latch: Latch) => latch.follow(apiKeyIndex);

await expose((): KeyFollower => {
  let latch: Latch;
  let inspector: LogInspector;
  let keys: Awaited<ReturnType<typeof followKeys>>;
  let keyCount: number;
  const refusedMs: (number | undefined)[] = [];

  return {
    async follow(url, count) {
      keyCount = count;
      [latch, inspector] = await Promise.all([connect({ servers: url }), LogInspector.connect(url)]);
      const beforeBytes = gauges.liveBytes();
      const startSeconds = await secondsOf(async () => {
        keys = await followKeys(latch);
      });
      return { startSeconds, heapBytes: (gauges.liveBytes() - beforeBytes) / count };
    },

    async verify(rounds) {
      const bare = new Map<string, { index: number }>();
      for (let index = 0; index < keyCount; index++) bare.set(hash("sha256", secretOf(index)), { index });
      const checks = Object.entries({
        verifyUs: (secret: string) => keys.verify(secret).valid,
        bareUs: (secret: string) => bare.get(hash("sha256", secret)) !== undefined,
      });
      const nextKey = seededIndexes(0x51ed270b, keyCount);
      const results: Figures[] = [];
      for (let round = 0; round <= rounds; round++) {
        // The follower renews its lease only when the event loop turns.
        await keys.catchUp();
        const timed = rotate(checks, round).map(([name, check]) => [name, timeUs(check, nextKey)]);
        results.push(Object.fromEntries(timed));
      }
      return medians(results.slice(1));
    },

    async rebuild() {
      let events = 0;
      const parseSeconds = await secondsOf(async () => {
        events = await inspector.countEvents(apiKey.group.name, "Created");
      });
      if (events !== keyCount) throw new Error(`${keyCount} keys were created, but the log holds ${events}.`);
      const rebuildSeconds = await secondsOf(() => keys.rebuild({ fromLog: true }));
      return { parsePerSecond: events / parseSeconds, rebuildPerSecond: events / rebuildSeconds };
    },

    cpuUs: gauges.cpuUs,

    watch(ids) {
      const indexOf = new Map(ids.map((id, index) => [id, index]));
      if (!ids.every((_, index) => keys.verify(secretOf(index)).valid))
        throw new Error("A live key was refused.");
      keys.changes.subscribe(({ key }) => {
        const index = indexOf.get(key);
        if (index === undefined) return;
        const verdict = keys.verify(secretOf(index));
        if (!verdict.valid && verdict.reason === "revoked") refusedMs[index] ??= machineMs();
      });
    },

    async refusedMs() {
      await keys.catchUp();
      return refusedMs;
    },

    close: () => latch.close(),
  };
});

/** Times one check, on new random secrets. They are flat strings, as they would be in a request header. */
function timeUs(check: (secret: string) => boolean, nextKey: () => number): number {
  const secrets = Array.from({ length: checksPerRound }, () => Buffer.from(secretOf(nextKey())).toString());
  const startedMs = performance.now();
  if (!secrets.every(check)) throw new Error("A live key was refused.");
  return ((performance.now() - startedMs) * 1000) / checksPerRound;
}
