import { UnsettledError } from "../../../src/index.js";
import type { Use } from "./history.js";
import type { Testbed } from "./testbed.js";

/**
 * Uses a value that was created at `madeAt`, and calls `retry()` until the outcome is known. Records the outcome in
 * `uses`.
 */
export async function settle<T extends { position: string }>(
  testbed: Testbed,
  call: () => Promise<T>,
  uses: Use[],
  madeAt: number,
): Promise<T | undefined> {
  const use: Use = { retries: 0 };
  uses.push(use);
  for (let attempt = call; !testbed.isOver; use.retries++) {
    try {
      const result = await attempt();
      Object.assign(use, {
        code: "ok",
        position: result.position,
        mayBeDiscarded: spansClockError(testbed, madeAt),
      });
      return result;
    } catch (error) {
      if (!(error instanceof UnsettledError)) {
        if (!testbed.isOver) use.code = error.code ?? error.message;
        use.mayBeDiscarded = spansClockError(testbed, madeAt);
        break;
      }
      attempt = () => error.retry();
    }
  }
  return undefined;
}

/** Whether the clock has been ahead since `madeAt`, so that a clock reset may have discarded what was made then. */
export function spansClockError({ history }: Testbed, madeAt: number): boolean {
  return history.clockErrors.some(({ resetAt }) => resetAt > madeAt);
}
