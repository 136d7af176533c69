import { expect, test } from "vitest";
import { faults } from "./harness/faults.js";
import { atRandom, eachOnce } from "./harness/plan.js";
import { SeededRandom } from "./harness/seeded-random.js";

function batchesOf(seed) {
  const plan = atRandom(new SeededRandom(seed), 3);
  return Array.from({ length: 200 }, () => plan.next().value);
}

test("the seed determines the faults of a run", () => {
  expect(batchesOf("a")).toEqual(batchesOf("a"));
  expect(batchesOf("a")).not.toEqual(batchesOf("b"));
});

test("the short runs together cover every kind of fault except the one that needs five servers", () => {
  const planned = [1, 3].flatMap((servers) => eachOnce(new SeededRandom("a"), servers).flat());
  expect(new Set([...planned, "splitLeader"])).toEqual(new Set(Object.keys(faults)));
});
