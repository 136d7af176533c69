import { expect, test } from "vitest";
import { Dice } from "./harness/dice.js";
import { faults } from "./harness/faults.js";
import { atRandom, eachOnce } from "./harness/plan.js";

function roundsOf(seed) {
  const plan = atRandom(new Dice(seed), 3);
  return Array.from({ length: 200 }, () => plan.next().value);
}

test("a seed fixes the faults of a run", () => {
  expect(roundsOf("a")).toEqual(roundsOf("a"));
  expect(roundsOf("a")).not.toEqual(roundsOf("b"));
});

test("the short runs have every kind of fault between them, but the one that needs five servers", () => {
  const planned = [1, 3].flatMap((servers) => eachOnce(new Dice("a"), servers).flat());
  expect(new Set([...planned, "splitLeader"])).toEqual(new Set(Object.keys(faults)));
});
