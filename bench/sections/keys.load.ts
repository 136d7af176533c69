// The process that creates, changes and revokes the API keys.
import { hash } from "node:crypto";
import { setTimeout as delay } from "node:timers/promises";
import { apiKey, connect, type Latch } from "../../dist/index.js";
import { forEachIndex, openLoop, seededIndexes, waitUntil } from "../harness/measure.js";
import { expose } from "../harness/remote.js";
import { LogInspector } from "../latchlog/log-inspector.js";
import { machineMs, secretOf } from "../latchlog/secrets.js";
import { loadingInFlight } from "../latchlog/tokens.js";

const group = apiKey.group.name;

export type KeyLoad = {
  /** Resolves to the IDs of the first `spare` keys, which only `revoke` touches. */
  create(url: string, count: number, spare: number): Promise<string[]>;
  logBytes(): Promise<number>;
  /** Revokes the spare keys one by one, while others are renamed at a steady rate. */
  revoke(backgroundPerSecond: number): Promise<{ sentMs: number; acknowledgedMs: number }[]>;
  /** Renames keys at full speed, until the log records a snapshot that was begun after the call. */
  changeUntilSnapshot(): Promise<{ begunAt: number; seenAt: number; bytes: number }>;
};

await expose((): KeyLoad => {
  let latch: Latch;
  let inspector: LogInspector;
  let spareIds: string[];
  let ids: string[];
  let nextKey: () => number;
  let renames = 0;

  const rename = (): Promise<unknown> =>
    latch.actor(apiKey, ids[nextKey()] ?? "").update({ name: `renamed ${renames++}` });

  return {
    async create(url, count, spare) {
      [latch, inspector] = await Promise.all([connect({ servers: url }), LogInspector.connect(url)]);
      ids = new Array(count);
      await forEachIndex(count, loadingInFlight, async (index) => {
        const secret = secretOf(index);
        const key = { name: `key ${index}`, scopes: ["jobs:read"], prefix: secret.slice(0, 10) };
        ids[index] = (await latch.actor(apiKey).create({ ...key, hash: hash("sha256", secret) })).id;
      });
      spareIds = ids.splice(0, spare);
      nextKey = seededIndexes(0x1a7c4106, ids.length);
      return spareIds;
    },

    logBytes: async () => (await inspector.size()).bytes,

    async revoke(backgroundPerSecond) {
      const times: { sentMs: number; acknowledgedMs: number }[] = [];
      const renamed: Promise<unknown>[] = [];
      const background = openLoop(
        backgroundPerSecond,
        () => times.length === spareIds.length,
        (due) => renamed.push(...Array.from({ length: due }, rename)),
      );
      await delay(1000);
      for (const id of spareIds) {
        const sentMs = machineMs();
        await latch.apiKeys.revoke(id);
        times.push({ sentMs, acknowledgedMs: machineMs() });
      }
      await background;
      await Promise.all(renamed);
      return times;
    },

    async changeUntilSnapshot() {
      const startedAt = Date.now();
      const found = { begunAt: 0, seenAt: 0, bytes: 0 };
      const hasSnapshot = async (): Promise<boolean> => {
        const snapshot = (await inspector.last(group))?.marks.snapshot;
        if (snapshot === undefined || snapshot.at.time < startedAt) return false;
        Object.assign(found, { begunAt: snapshot.at.time, seenAt: Date.now(), bytes: snapshot.state.bytes });
        return true;
      };
      const callers = Array.from({ length: 256 }, async () => {
        while (found.seenAt === 0) await rename();
      });
      await Promise.all([waitUntil("a snapshot", hasSnapshot, 250), ...callers]);
      return found;
    },
  };
});
