import { type Fault, type FaultName, faults } from "./faults.js";
import type { SeededRandom } from "./seeded-random.js";

/** Faults that are injected together. The system must recover before the next batch. */
export type FaultBatch = readonly FaultName[];

const faultOf = (name: FaultName): Fault => faults[name];

function namesFor(servers: number): FaultName[] {
  return Object.keys(faults).filter((name) => faultOf(name).servers?.includes(servers) ?? true);
}

function mayJoin(batch: FaultBatch, name: FaultName): boolean {
  const affected = batch.flatMap((each) => faultOf(each).affects);
  return faultOf(name).affects.every((part) => !affected.includes(part));
}

/**
 * Plans every kind of fault once, in batches of faults that can overlap. Cluster faults are slow, so a cluster gets
 * only the batches with a fault that cannot run on fewer servers.
 */
export function eachOnce(random: SeededRandom, servers: number): FaultBatch[] {
  const batches: FaultName[][] = [];
  for (const name of random.shuffled(namesFor(servers))) {
    if (!batches.find((batch) => mayJoin(batch, name))?.push(name)) batches.push([name]);
  }
  const needsCluster = (batch: FaultBatch): boolean =>
    batch.some((name) => faultOf(name).servers?.[0] === servers);
  return random.shuffled(servers === 1 ? batches : batches.filter(needsCluster));
}

/** Generates an endless sequence of batches, each of one to three faults. */
export function* atRandom(random: SeededRandom, servers: number): Generator<FaultBatch> {
  const weighted = namesFor(servers).flatMap((name) => Array(faultOf(name).weight).fill(name));
  for (;;) {
    const batch: FaultName[] = [];
    for (let draws = random.pick([1, 2, 4]); draws > 0; draws--) {
      const name = random.pick(weighted);
      if (mayJoin(batch, name)) batch.push(name);
    }
    yield batch;
  }
}
