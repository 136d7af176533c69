// FUZZ_TIMES=100 FUZZ_SEED=7 npx vitest run --project main test/fuzz
import fc from "fast-check";
import { expect, test } from "vitest";
import { LatchlogError } from "../../src/engine/base/errors.js";

const times = Number(process.env.FUZZ_TIMES ?? 1);
const seed = Number(process.env.FUZZ_SEED ?? 1);
const hangMs = 60_000;

/**
 * Each input must end in a result or a coded error. `attempt` may name its outcome, which is otherwise `ok`.
 * The run fails unless it sees every outcome in `reaching`, which shows that inputs get past the first check.
 * List only outcomes that occur several times in `runs`, or a change to the samples may miss one by chance.
 */
export function fuzz<Input>(
  name: string,
  { runs, reaching }: { runs: number; reaching: string[] },
  inputs: fc.Arbitrary<Input>,
  attempt: (input: Input) => unknown,
): void {
  test(name, { timeout: 90_000 * times }, async () => {
    const outcomes: Record<string, number> = {};
    let slowestMs = 0;
    const property = fc.asyncProperty(inputs, async (input) => {
      const startedAt = performance.now();
      for (const code of await outcomesOf(() => attempt(input))) outcomes[code] = (outcomes[code] ?? 0) + 1;
      slowestMs = Math.max(slowestMs, Math.round(performance.now() - startedAt));
    });
    await fc.assert(property, { seed, numRuns: runs * times, timeout: hangMs });
    if (times > 1) console.info(name, JSON.stringify({ runs: runs * times, slowestMs, outcomes }));
    // The time-out cannot interrupt a parser that never yields, such as a pattern that backtracks.
    expect(slowestMs).toBeLessThan(hangMs);
    expect(Object.keys(outcomes)).toEqual(expect.arrayContaining(reaching));
  });
}

/** An attempt returns this to have its outcomes counted under these names. */
export class Outcomes {
  constructor(readonly codes: string[]) {}
}

async function outcomesOf(attempt: () => unknown): Promise<string[]> {
  try {
    const result = await attempt();
    return result instanceof Outcomes ? result.codes : ["ok"];
  } catch (error) {
    if (!(error instanceof LatchlogError) || error.code === "internal") throw error;
    return [error.code];
  }
}
