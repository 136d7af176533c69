import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { rateWindowEvents } from "../../../src/events/rate-limits/rate-window.js";
import { rateWindow } from "../../../src/index.js";
import { given, Scenario, startTime } from "../../../src/testing/index.js";

test("a fixed window starts with its first hit, and all its hits expire together", () => {
  const window = given(rateWindow).after(123).when("increment", { limit: 2 });
  window.thenAccepted({ count: 1, remaining: 1, resetAfterMs: 60_000 });
  window.after(59_000).when("increment", { limit: 2 }).thenAccepted({ remaining: 0, resetAfterMs: 1000 });
  window.after(999).when("increment", { limit: 2 }).thenRefused("rate_limited");
  expect(window.refusal?.details).toEqual({ count: 2, remaining: 0, retryAfterMs: 1 });
  window.after(1).when("increment", { limit: 2, by: 2 }).thenAccepted({ count: 2, resetAfterMs: 60_000 });
});

test("in a sliding window each hit counts for the window's length", () => {
  const rule = { limit: 2, sliding: true };
  const window = given(rateWindow).when("increment", rule).after(59_000).when("increment", rule);
  expect(window.when("increment", { ...rule, by: 2 }).refusal?.details?.retryAfterMs).toBe(60_000);
  window.after(1000).when("increment", rule).thenAccepted({ count: 2 });
  expect(window.when("increment", rule).refusal?.details?.retryAfterMs).toBe(59_000);
});

test("a refused increment is neither counted nor logged", () => {
  const scenario = new Scenario();
  const window = scenario.of(rateWindow, "email-code:ada").when("increment", { limit: 3, by: 2 });
  window.when("increment", { limit: 3, by: 2 }).thenRefused("rate_limited");
  window.when("read").thenAccepted({ count: 2, resetAfterMs: 60_000 });
  expect(scenario.entries).toHaveLength(1);
});

test("a partial increment is granted whatever quota remains", () => {
  const lease = { limit: 10, by: 7, partial: true };
  const window = given(rateWindow).when("increment", lease).thenAccepted({ granted: 7 });
  window.when("increment", lease).thenAccepted({ granted: 3, remaining: 0 });
  window.when("increment", lease).thenRefused("rate_limited");
});

test("a decrement removes the newest hits, and never takes the count below zero", () => {
  const two = { limit: 9, by: 2, sliding: true };
  const window = given(rateWindow).when("increment", two).after(10_000).when("increment", two);
  window.when("decrement", { by: 3 }).thenAccepted({ count: 1 });
  window.when("read").thenAccepted({ count: 1, resetAfterMs: 50_000 });
  window.when("decrement", { by: 5 }).thenAccepted({ count: 0 }).when("decrement").thenEvents();
  window.when("increment", two).thenAccepted({ count: 2 });
});

test("a window that was reset has a count of zero, and uses no memory", () => {
  const scenario = new Scenario();
  const window = scenario.of(rateWindow, "k").when("increment", { limit: 1 }).when("reset");
  window.when("read").thenAccepted({ count: 0, resetAfterMs: 0 }).when("reset").thenEvents();
  expect(scenario.after(0).snapshot().tables).toEqual([]);
});

test("the state stays bounded when callers use different window lengths", () => {
  const window = given(rateWindow);
  for (let i = 1; i <= 500; i++)
    window.when("increment", { limit: 500, sliding: true, windowSeconds: 60 * i });
  expect(window.state?.slots).toHaveLength(1);
  window.when("read").thenAccepted({ count: 500 });
});

test.each([
  [{ limit: 2, by: 3 }, /by: is over the limit/],
  [{ limit: 0 }, /limit/],
  [{ limit: 1, windowSeconds: 0.0001 }, /windowSeconds/],
  [{ limit: 1.5 }, /limit/],
  [{ limit: 1, windowSeconds: 32 * 86_400 }, /windowSeconds/],
])("%j is refused with its cause", (data, cause) => {
  given(rateWindow).when("increment", data).thenRefused("invalid_input", cause);
});

test("a sliding window never exceeds its limit, and refuses only at the limit", () => {
  const property = fc.property(fc.array(fc.nat(4000), { minLength: 100 }), (waits) => {
    const scenario = new Scenario();
    const window = scenario.of(rateWindow, "k");
    const hits: number[] = [];
    const within = (ms) => hits.filter((at) => at > scenario.now - ms).length;
    for (const waitMs of waits) {
      const { refusal } = window
        .after(waitMs)
        .when("increment", { limit: 5, windowSeconds: 12, sliding: true });
      if (refusal === undefined) hits.push(scenario.now);
      else expect(within(12_000)).toBeGreaterThanOrEqual(5);
      expect(within(12_000)).toBeLessThanOrEqual(5);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 15 });
});

test("a sliding window with a high limit has a bounded state, and counts a hit for at most one step too long", () => {
  const rule = { limit: 610, sliding: true };
  const window = given(rateWindow);
  for (let i = 0; i < 1300; i++) window.after(100).when("increment", rule).thenAccepted();
  expect(window.state?.slots.length).toBeLessThanOrEqual(61);
});

describe.each([false, true])("with sliding: %s", (sliding) => {
  const ruleOf = (windowSeconds: number, limit = 1) => ({ limit, windowSeconds, sliding });
  const waitOf = (window, rule) => window.when("increment", rule).refusal?.details?.retryAfterMs;

  test.each([0.001, 0.05, 0.25, 1.5])("a window of %d s lasts exactly that long", (seconds) => {
    const window = given(rateWindow).after(7).when("increment", ruleOf(seconds));
    expect(waitOf(window.after(seconds * 1000 - 1), ruleOf(seconds))).toBe(1);
    window.after(1).when("increment", ruleOf(seconds)).thenAccepted({ count: 1 });
  });

  test.each([
    [3600, 2],
    [2, 3600],
  ])("a window changed from %d s to %d s applies to the hits so far, and is logged once", (from, to) => {
    const scenario = new Scenario();
    const window = scenario.of(rateWindow, "k").when("increment", ruleOf(from)).after(500);
    expect(waitOf(window, ruleOf(to))).toBe(to * 1000 - 500);
    expect(waitOf(window.after(to * 1000 - 501), ruleOf(to))).toBe(1);
    expect(scenario.entries).toHaveLength(2);
    window.after(1).when("increment", ruleOf(to)).thenAccepted({ count: 1 });
  });

  test("hits that are older than a shortened window no longer count", () => {
    const window = given(rateWindow).when("increment", ruleOf(3600)).after(1000);
    window.when("increment", ruleOf(1)).thenAccepted({ count: 1, resetAfterMs: 1000 });
  });

  test("a changed limit applies at once", () => {
    const window = given(rateWindow).when("increment", ruleOf(60, 1));
    window.when("increment", ruleOf(60, 1000)).thenAccepted({ remaining: 998 });
    window.when("increment", ruleOf(60, 2)).thenRefused("rate_limited");
  });

  test("a hit from a release that recorded no length counts for at most the new length", () => {
    const window = given(rateWindow, rateWindowEvents.Incremented({ by: 1, until: startTime + 3_600_000 }));
    expect(waitOf(window, ruleOf(1))).toBe(1000);
    window.after(1000).when("increment", ruleOf(1)).thenAccepted();
  });
});

test("a refund goes only to the window that granted the hits", () => {
  const refund = { limit: 9, by: 2, refundTo: startTime + 60_000 };
  const window = given(rateWindow).when("increment", { limit: 9, by: 3 });
  window.thenAccepted({ resetAt: refund.refundTo });
  window.when("increment", refund).thenAccepted({ granted: 0, count: 1, remaining: 8 });
  window.after(60_000).when("increment", { limit: 9, by: 3 });
  window.when("increment", refund).thenEvents().thenAccepted({ count: 3 });
});

test("an older log with many window lengths replays to a bounded state", () => {
  const hit = (_, i) => rateWindowEvents.Incremented({ by: 1, until: startTime + 60_000 * (i + 1) });
  const window = given(rateWindow, ...Array.from({ length: 500 }, hit));
  expect(window.state?.slots).toHaveLength(61);
  window.when("read").thenAccepted({ count: 500 });
});
