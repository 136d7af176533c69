import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { referenceOf, referencePath } from "../../scripts/actor-reference.js";
import { builtInActors, par } from "../../src/actors/index.js";

test("the reference is current; if not, run `npm run reference`", () => {
  expect(readFileSync(referencePath, "utf8")).toBe(referenceOf(builtInActors));
});

test("the reference shows an actor's inputs, with their bounds and defaults, and its chart", () => {
  const page = referenceOf([par]);
  expect(page).toContain("`clientId: string`, `parameters: object`, `ttlSeconds: 1..600 = 600` |");
  expect(page).toContain("  [*] --> absent\n  absent --> pushed: Pushed\n  pushed --> consumed: Consumed\n");
});
