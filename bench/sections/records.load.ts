// The load process of the `records` section. It fills an index with 100 machines per identity, and queries it.
import { hash } from "node:crypto";
import {
  connect,
  type FollowedRecords,
  type RecordPage,
  type Records,
  readyFamilies,
} from "../../dist/index.js";
import { forEachIndex, median, secondsOf, seededIndexes } from "../harness/measure.js";
import { expose } from "../harness/remote.js";

const family = readyFamilies.machine_keys_by_identity;
const perIdentity = 100;
const perBatch = 500;

export type RecordLoad = {
  fill(url: string, count: number): Promise<void>;
  /** Puts new records at random keys, and resolves to the median time of one put, in milliseconds. */
  put(count: number, inFlight: number): Promise<number>;
  /** Deletes the records that `put` added, so that the store keeps its size. Throws if one is missing. */
  deleteAdded(): Promise<void>;
  /** Lists the machines of random identities, and resolves to the median time of one scan, in milliseconds. */
  scan(count: number, inFlight: number): Promise<number>;
  /** Runs the same scans on a follower, and resolves to the mean time of one, in microseconds. */
  scanFollower(count: number): Promise<number>;
};

/** Returns an unordered ID of the same size as a UUID. */
const idOf = (name: string): string => hash("md5", name);

await expose((): RecordLoad => {
  let records: Records;
  let follower: FollowedRecords | undefined;
  let anyIdentity: () => string;
  let added: [string, string][] = [];
  let serial = 0;

  async function medianMs(count: number, inFlight: number, call: () => Promise<unknown>): Promise<number> {
    const timesMs: number[] = [];
    await forEachIndex(count, inFlight, async () => timesMs.push(1000 * (await secondsOf(call))));
    return median(timesMs);
  }

  function check(identity: string, { items, next }: RecordPage): void {
    if (items.length === perIdentity && !next && items.every(({ key }) => key[0] === identity)) return;
    throw new Error(`A scan of ${identity} gave ${items.length} records, or another identity's.`);
  }

  return {
    async fill(servers, count) {
      records = (await connect({ servers, lane: "direct", timeoutMs: 60_000 })).records();
      const identities = Array.from({ length: count / perIdentity }, (_, index) => idOf(`identity ${index}`));
      const anyIndex = seededIndexes(0x1a7c4106, identities.length);
      anyIdentity = () => identities[anyIndex()] ?? "";
      await forEachIndex(Math.ceil(count / perBatch), 4, (batchIndex) => {
        const batch = records.batch();
        for (let at = batchIndex * perBatch; at < Math.min(count, (batchIndex + 1) * perBatch); at++) {
          batch.put(family, [identities[at % identities.length] ?? "", idOf(`machine ${at}`)], {
            enrolled: at,
          });
        }
        return batch.commit();
      });
    },
    put: (count, inFlight) =>
      medianMs(count, inFlight, () => {
        const key: [string, string] = [anyIdentity(), idOf(`added ${serial++}`)];
        added.push(key);
        return records.put(family, key, { enrolled: serial }, { ifAbsent: true });
      }),
    async deleteAdded() {
      for (; added.length > 0; added = added.slice(perBatch)) {
        const batch = records.batch();
        for (const key of added.slice(0, perBatch)) batch.delete(family, key, { ifPresent: true });
        await batch.commit();
      }
    },
    scan: (count, inFlight) =>
      medianMs(count, inFlight, async () => {
        const identity = anyIdentity();
        check(identity, await records.scan(family, { prefix: [identity] }));
      }),
    async scanFollower(count) {
      follower ??= await records.follow([family], { maxStalenessMs: 60_000 });
      const startedMs = performance.now();
      for (let scans = 0; scans < count; scans++) {
        const identity = anyIdentity();
        check(identity, follower.scan(family, { prefix: [identity] }));
      }
      return ((performance.now() - startedMs) * 1000) / count;
    },
  };
});
