import { join } from "node:path";
import { expect, test } from "vitest";
import { root, startNode } from "../../support/cli.js";

test("a flood of keys stops at each tenant's quota, and the heap is freed after a million keys expire", async () => {
  const tsx = join(root, "node_modules/tsx/dist/loader.mjs");
  const run = await startNode(["--expose-gc", "--import", tsx, join(import.meta.dirname, "flood.ts")]).ended;
  expect(run).toMatchObject({ code: 0, stderr: "" });
  const { outcomes, before, full, after, ...rest } = JSON.parse(run.stdout);
  expect(outcomes).toEqual({ accepted: 1_000_000, too_many_keys: 4000 });
  expect(rest).toEqual({ rows: 1_000_000, known: "accepted", rowsAfter: 0, later: "accepted" });
  expect(full - before).toBeGreaterThan(100e6);
  // A single pointer left behind for each key would be 8 MB.
  expect(after - before).toBeLessThan(2e6);
}, 240_000);
