// A short run of the simulation, with fixed seeds. `npm run test:sim` is the long one.
import { join } from "node:path";
import { expect, test } from "vitest";
import { root, startNode } from "../support/cli.js";

const timeout = 600_000;

function simulate(...flags: string[]) {
  const main = join(root, "test/sim/main.ts");
  return startNode(["--import", "tsx", main, "--workers", "1", ...flags], { cwd: root }).ended;
}

test("a seed gives the same trace each time, whatever ran before it", { timeout }, async () => {
  const tracesOf = async (first: string, seeds: string) => {
    const { code, stdout } = await simulate("--first", first, "--seeds", seeds, "--faults", "30", "--traces");
    expect(code, stdout).toBe(0);
    expect(stdout).toContain("backups restored");
    return stdout.match(/(?<=^seed \d+ trace )\w+/gm);
  };
  const [both, second] = await Promise.all([tracesOf("1", "2"), tracesOf("2", "1")]);
  expect(both).toEqual([expect.any(String), second[0]]);
  expect(both[0]).not.toBe(both[1]);
});

test("a violation fails the run, and prints the command that repeats it", { timeout }, async () => {
  const { code, stdout } = await simulate("--first", "1", "--faults", "30", "--defect", "no-dedup");
  expect(code).toBe(1);
  expect(stdout).toContain('VIOLATION of "twice"');
  expect(stdout).toMatch(/npm run test:sim -- --seed \d+ --defect no-dedup --faults 30/);
});
