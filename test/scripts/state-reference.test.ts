import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { statesPage, statesPath } from "../../scripts/state-reference.js";

test("the page of states is current; if not, run `npm run reference`", () => {
  expect(readFileSync(statesPath, "utf8")).toBe(statesPage);
});

test("the page draws plain and guarded transitions", () => {
  expect(statesPage).toContain("  [*] --> idle\n  idle --> loading: assigned, rankedSecond\n");
  expect(statesPage).toContain(
    "  starting --> live: renewalFinished\n  starting --> stale: renewalFinished\n",
  );
});
