import fc from "fast-check";
import { expect, test } from "vitest";
import { DedupTable, fingerprintOf } from "../../../src/engine/host/partition/dedup-table.js";

const idOf = (name: number) => fingerprintOf("salt", "caller", String(name));

async function throughSnapshot(ids: DedupTable, seq: number, now: number, chunkBytes: number) {
  const bytes = Buffer.concat([...ids.encode(seq, now)]);
  async function* chunks() {
    for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes);
  }
  const copy = new DedupTable(Math);
  await copy.decode(chunks(), now);
  return copy;
}

const step = fc.record({
  first: fc.nat(3000),
  count: fc.constantFrom(1, 5, 900),
  lifeSeconds: fc.constantFrom(10, 70, 600, 86_400),
  thenSeconds: fc.constantFrom(0, 1, 10, 69, 600, 86_400),
  snapshotChunkBytes: fc.option(fc.integer({ min: 500, max: 5000 }), { freq: 2 }),
});

test("the deduplication table matches a Map through growth, expiry and snapshots", async () => {
  const fingerprints = Array.from({ length: 3900 }, (_, name) => idOf(name));
  const property = fc.asyncProperty(fc.array(step, { maxLength: 12 }), async (steps) => {
    const model = new Map<string, { until: number; seq: number }>();
    let [ids, now, seq] = [new DedupTable(Math), Date.UTC(2030, 0), 2 ** 32 - 3];
    for (const { first, count, lifeSeconds, thenSeconds, snapshotChunkBytes } of steps) {
      const until = now + lifeSeconds * 1000;
      seq++;
      for (const id of fingerprints.slice(first, first + count).filter((each) => !model.has(each))) {
        ids.add(id, until, seq, now);
        model.set(id, { until, seq });
      }
      now += thenSeconds * 1000;
      for (const [id, kept] of model) if (kept.until <= now) model.delete(id);
      ids.forget(now);
      if (snapshotChunkBytes) ids = await throughSnapshot(ids, seq, now, snapshotChunkBytes);
      expect(fingerprints.filter((id) => ids.find(id, now) !== model.get(id)?.seq)).toEqual([]);
      const older = [...model.values()].filter((kept) => kept.seq < seq).map((kept) => kept.until);
      expect(Math.max(now, ids.neededUntil(seq - 1))).toBe(Math.max(now, ...older));
    }
    ids.forget(now + 86_400_000);
    expect(ids.size).toBe(0);
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test("a snapshot omits IDs that were added after its commit", async () => {
  const ids = new DedupTable(Math);
  ids.add(idOf(1), 9000, 1, 0);
  ids.add(idOf(2), 9000, 2, 0);
  const copy = await throughSnapshot(ids, 1, 0, 7);
  expect([copy.find(idOf(1), 0), copy.find(idOf(2), 0)]).toEqual([1, undefined]);
});
