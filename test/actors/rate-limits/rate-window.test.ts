import fc from "fast-check";
import { expect, test } from "vitest";
import { rateWindow } from "../../../src/index.js";
import { given, Scenario } from "../../../src/testing/index.js";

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
  expect(window.state?.slots).toHaveLength(61);
  window.when("read").thenAccepted({ count: 500 });
});

test.each([
  [{ limit: 2, by: 3 }, /by: is over the limit/],
  [{ limit: 0 }, /limit/],
  [{ limit: 1.5 }, /limit/],
  [{ limit: 1, windowSeconds: 32 * 86_400 }, /windowSeconds/],
])("%j is refused with its cause", (data, cause) => {
  given(rateWindow).when("increment", data).thenRefused("invalid_input", cause);
});

test("a sliding window never exceeds its limit, and refuses for at most one slot too long", () => {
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
      else expect(within(12_200)).toBeGreaterThanOrEqual(5);
      expect(within(12_000)).toBeLessThanOrEqual(5);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 15 });
});
