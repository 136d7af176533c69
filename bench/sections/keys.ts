import { setTimeout as delay } from "node:timers/promises";
import { median, quantile, secondsOf } from "../harness/measure.js";
import { fork, type Remote } from "../harness/remote.js";
import { progress, type Section } from "../harness/section.js";
import { type Host, startDeployment } from "../latchlog/deployment.js";
import type { KeyFollower } from "./keys.follower.js";
import type { KeyLoad } from "./keys.load.js";

const revocations = 1000;
const moderatePerSecond = 1000;

type Figures = Record<string, number>;

const rows = {
  keys: "API keys, all of one tenant",
  createPerSecond: "Created, /s",
  hostBytes: "Host's heap and buffers per key, bytes",
  heapBytes: "Follower's heap and buffers per key, bytes",
  startSeconds: "Follower's start from the snapshot and the tail, s",
  verifyUs: "verify, µs",
  bareUs: "A bare SHA-256 and Map lookup, µs",
  idleHostPercent: "Idle host, % of a core",
  idleFollowerPercent: "Idle follower, % of a core",
  idleLogBytes: "Idle log's growth, bytes",
  rebuildPerSecond: "Rebuild from the log, events/s",
  parsePerSecond: "Reading and parsing the log, events/s",
  revocationP50Ms: "Revocation acknowledged to refused elsewhere, p50 ms",
  revocationP99Ms: "Revocation acknowledged to refused elsewhere, p99 ms",
  sentP99Ms: "Revocation sent to refused elsewhere, p99 ms",
  snapshotMiB: "Snapshot under load, MiB",
  snapshotSeconds: "Snapshot under load, s",
  snapshotStallMs: "Host's longest stall during the snapshot, ms",
  ownStallMs: "The same, less garbage collection, ms",
  otherStallMs: "Host's longest stall under the same load before it, ms",
  collectionMs: "Host's longest garbage collection under that load, ms",
};

/** These measurements share one section, because loading the keys takes longer than any of them. */
export const keys: Section = {
  name: "keys",
  title: "Many API keys",
  columns: { value: "measured" },
  rows,

  async run({ keys: count, rounds, seconds }, workspace) {
    const { url, startHost } = await startDeployment(workspace);
    const host = await startHost();
    const load = fork<KeyLoad>(workspace, new URL("./keys.load.ts", import.meta.url));
    const follower = fork<KeyFollower>(workspace, new URL("./keys.follower.ts", import.meta.url), [
      "--expose-gc",
    ]);
    const found: Figures = { keys: count };
    const step = async (doing: string, measure: () => Promise<Figures>): Promise<void> => {
      progress(doing);
      const figures = await measure();
      progress(`  ${JSON.stringify(figures)}`);
      Object.assign(found, figures);
    };

    let spareIds: string[] = [];
    await step(`creating ${count} keys`, async () => {
      const beforeBytes = await host.gauge("liveBytes");
      const tookSeconds = await secondsOf(async () => {
        spareIds = await load("create", url, count, revocations);
      });
      const hostBytes = ((await host.gauge("liveBytes")) - beforeBytes) / count;
      return { createPerSecond: count / tookSeconds, hostBytes };
    });
    await step("following", () => follower("follow", url, count));
    await step("idling", () => idle(host, load, follower, seconds * 4));
    await step("verifying", () => follower("verify", rounds));
    await step("rebuilding", () => follower("rebuild"));
    await step("revoking", () => revoke(load, follower, spareIds));
    await follower("close");
    await step("changing keys until a snapshot is made", () => snapshot(host, load));
    return { figures: Object.fromEntries(Object.entries(found).map(([row, value]) => [row, { value }])) };
  },
};

async function idle(
  host: Host,
  load: Remote<KeyLoad>,
  follower: Remote<KeyFollower>,
  seconds: number,
): Promise<Figures> {
  const read = () => Promise.all([host.gauge("cpuUs"), follower("cpuUs"), load("logBytes")]);
  // The garbage collector's threads keep working briefly after a full collection.
  await delay(2000);
  const before = await read();
  await delay(seconds * 1000);
  const after = await read();
  return {
    idleHostPercent: (after[0] - before[0]) / (seconds * 1e4),
    idleFollowerPercent: (after[1] - before[1]) / (seconds * 1e4),
    idleLogBytes: after[2] - before[2],
  };
}

async function revoke(load: Remote<KeyLoad>, follower: Remote<KeyFollower>, ids: string[]): Promise<Figures> {
  await follower("watch", ids);
  const times = await load("revoke", moderatePerSecond);
  const refusals = await follower("refusedMs");
  const since = (moment: "sentMs" | "acknowledgedMs"): number[] =>
    times.map((time, index) => {
      const refusedMs = refusals[index];
      if (refusedMs === undefined) throw new Error(`The revoked key ${ids[index]} was never refused.`);
      // A follower can have the commit before the caller has its reply.
      return Math.max(0, refusedMs - time[moment]);
    });
  return {
    revocationP50Ms: median(since("acknowledgedMs")),
    revocationP99Ms: quantile(since("acknowledgedMs"), 0.99),
    sentP99Ms: quantile(since("sentMs"), 0.99),
  };
}

/** Measures stalls from the time of the snapshot's commit until a later commit records the snapshot as stored. */
async function snapshot(host: Host, load: Remote<KeyLoad>): Promise<Figures> {
  await host.gauge("startTicking");
  const { begunAt, seenAt, bytes } = await load("changeUntilSnapshot");
  const { ticks, collections } = await host.gauge("stopTicking");
  const longestMs = (some: typeof ticks): number => some.reduce((max, { ms }) => Math.max(max, ms), 0);
  const during = ticks.filter(({ endedAt, ms }) => endedAt >= begunAt && endedAt - ms <= seenAt);
  const withoutCollections = during.map(({ endedAt, ms }) => {
    const within = collections.filter(
      (each) => Math.abs(each.endedAt - each.ms / 2 - (endedAt - ms / 2)) < ms / 2,
    );
    return { endedAt, ms: within.reduce((left, each) => left - each.ms, ms) };
  });
  if (during.length === 0) throw new Error("The host's event loop was not watched during the snapshot.");
  return {
    snapshotMiB: bytes / 2 ** 20,
    snapshotSeconds: (seenAt - begunAt) / 1000,
    snapshotStallMs: longestMs(during),
    ownStallMs: longestMs(withoutCollections),
    collectionMs: longestMs(collections),
    otherStallMs: longestMs(ticks.filter(({ endedAt }) => endedAt < begunAt)),
  };
}
