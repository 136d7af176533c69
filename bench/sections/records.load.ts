// The application of the `records` section: it fills an index of 100 machines to an identity, and uses it.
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
  /** Puts new records at random places, and resolves to the median time of one, in milliseconds. */
  put(count: number, inFlight: number): Promise<number>;
  /** Deletes those again, so that the store keeps its size. It throws unless each was there. */
  deleteAdded(): Promise<void>;
  /** Lists the machines of random identities, and resolves as `put` does. */
  scan(count: number, inFlight: number): Promise<number>;
  /** The same from a follower that is started for it. Resolves to microseconds for one. */
  scanFollower(count: number): Promise<number>;
};

/** As long as a UUID, and in no order. */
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
