import { expect, onTestFinished, test, vi } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { UsageReporter } from "../../../src/client/api-keys/usage-reporter.js";
import { systemRuntime } from "../../../src/engine/base/system-runtime.js";
import { KeyTable } from "../../../src/projections/api-keys/key-table.js";

test("close() stops waiting for usage reports that slow hosts have not accepted in time", async () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  // The first command of each round is answered in a second, and the others in seven.
  const send = vi.fn((_request, { timeoutMs = Number.POSITIVE_INFINITY }) => {
    const takesMs = timeoutMs === 2000 ? 1000 : 7000;
    return new Promise((resolve, reject) =>
      setTimeout(takesMs > timeoutMs ? reject : resolve, Math.min(takesMs, timeoutMs)),
    );
  });
  const reporter = new UsageReporter({ registerActor() {}, send }, systemRuntime, Date.now);
  const keys = new KeyTable();
  reporter.onModel({ keys });
  for (let id = 0; id < 3 * authLimits.usesPerRound; id++)
    keys.uses.record({ tenant: "t", key: { id: `${id}` }, usedAt: 0 });

  const closed = vi.fn();
  void reporter.close().then(closed);
  await vi.advanceTimersByTimeAsync(authLimits.usageOnCloseMs);
  expect(closed).toHaveBeenCalled();
  expect(send.mock.calls.flatMap(([{ data }]) => data.uses).length).toBeGreaterThan(authLimits.usesPerRound);
});
