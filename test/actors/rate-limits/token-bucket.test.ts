import fc from "fast-check";
import { expect, test } from "vitest";
import { nextState } from "../../../src/engine/model/next-state.js";
import { tokenBucketEvents } from "../../../src/events/rate-limits/token-bucket.js";
import { tokenBucket } from "../../../src/index.js";
import { given, Scenario, startTime } from "../../../src/testing/index.js";

const { Taken } = tokenBucketEvents;
const empty = () => given(tokenBucket, Taken({ cost: 100, refillPerMinute: 100 }));

test("a new bucket holds 100 tokens, and peeking takes none", () => {
  given(tokenBucket)
    .when("peek")
    .thenAccepted({ remaining: 100, retryAfterMs: 0 })
    .when("take")
    .thenAccepted({ remaining: 99 });
});

test("a bucket refills in fractions, and has a token exactly when retryAfterMs says", () => {
  const bucket = empty().after(300).when("take").thenRefused("rate_limited");
  expect(bucket.refusal?.details).toEqual({ remaining: 0.5, retryAfterMs: 300 });
  expect(bucket.after(299).when("take").refusal?.details?.retryAfterMs).toBe(1);
  bucket.after(1).when("take").thenAccepted({ remaining: 0 });
});

test("a refused take spends no tokens and is not logged", () => {
  const scenario = new Scenario();
  const bucket = scenario.of(tokenBucket, "ada").when("take", { cost: 95 });
  bucket.when("take", { cost: 6 }).thenRefused("rate_limited");
  expect(scenario.entries).toHaveLength(1);
  bucket.when("take", { cost: 5 }).thenAccepted({ remaining: 0 });
});

test("a bucket that has filled, or was reset, takes no memory", () => {
  const scenario = new Scenario();
  scenario.of(tokenBucket, "ada").when("take", { cost: 50 });
  scenario.of(tokenBucket, "bob").when("take", { cost: 100 }).when("reset");
  scenario.of(tokenBucket, "bob").when("peek").thenAccepted({ remaining: 100 }).when("reset").thenEvents();
  const keys = () => scenario.snapshot().tables.flatMap(({ rows }) => rows.map(({ key }) => key));
  scenario.after(29_999);
  expect(keys()).toEqual(["ada"]);
  scenario.after(1);
  expect(keys()).toEqual([]);
});

test("a clock that steps back and then forward again adds no tokens", () => {
  const taken = (state, time) =>
    nextState(tokenBucket, state, "Taken", { cost: 1, refillPerMinute: 100 }, { time, tenant: "", key: "" });
  const stepped = taken(taken(undefined, startTime), startTime - 60_000);
  expect(taken(stepped, startTime)).toMatchObject({ missing: 3 });
});

test("a smaller capacity applies immediately, and leaves the bucket at worst empty", () => {
  const bucket = given(tokenBucket).when("take", { cost: 20 }).when("take", { capacity: 10 });
  expect(bucket.refusal?.details).toEqual({ remaining: 0, retryAfterMs: 600 });
  bucket.after(599).when("take", { capacity: 10 }).thenRefused("rate_limited").thenEvents();
  bucket.after(1).when("take", { capacity: 10 }).thenAccepted({ remaining: 0 });
});

test.each([
  [{ cost: 101 }, /cost: is over the capacity/],
  [{ cost: 0 }, /cost/],
  [{ cost: -1 }, /cost/],
  [{ refillPerMinute: 0 }, /refillPerMinute/],
  [{ refillPerMinute: 1e-9 }, /must fill within/],
])("%j is refused with its cause", (data, cause) => {
  given(tokenBucket).when("take", data).thenRefused("invalid_input", cause);
});

test("no sequence of takes exceeds the capacity plus the refill, and every retryAfterMs is exact", () => {
  const step = fc.record({ waitMs: fc.nat(500), cost: fc.integer({ min: 1, max: 50 }).map((n) => n / 10) });
  const property = fc.property(
    fc.array(step, { minLength: 30 }),
    fc.integer({ min: 1, max: 999 }),
    (steps, rate) => {
      const scenario = new Scenario();
      const bucket = scenario.of(tokenBucket, "k");
      let spent = 0;
      for (const { waitMs, cost } of steps) {
        const data = { cost, capacity: 5, refillPerMinute: rate / 7 };
        const retryAfterMs = bucket.after(waitMs).when("take", data).refusal?.details?.retryAfterMs;
        if (typeof retryAfterMs === "number") {
          bucket
            .after(retryAfterMs - 1)
            .when("take", data)
            .thenRefused("rate_limited");
          bucket.after(1).when("take", data).thenAccepted();
        }
        spent += cost;
        expect(spent).toBeLessThan(5.00001 + ((scenario.now - startTime) * rate) / 7 / 60_000);
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 20 });
});

const hourly = { capacity: 1, refillPerMinute: 1 / 60 };
const fast = { capacity: 1, refillPerMinute: 6000 };

test("a raised rate applies at once to an empty bucket", () => {
  const bucket = given(tokenBucket).when("take", hourly);
  bucket.when("peek", fast).thenAccepted({ remaining: 0, retryAfterMs: 10 });
  expect(bucket.when("take", fast).refusal?.details?.retryAfterMs).toBe(10);
  bucket.after(10).when("take", fast).thenAccepted({ remaining: 0 });
  expect(bucket.when("take", fast).refusal?.details?.retryAfterMs).toBe(10);

  const peeked = given(tokenBucket).when("take", hourly).after(10);
  peeked.when("take", fast).thenAccepted({ remaining: 0 }).after(10).when("take", fast).thenAccepted();
});

test("a lowered rate applies at once, and only its first refusal is logged", () => {
  const scenario = new Scenario();
  const bucket = scenario.of(tokenBucket, "ada").when("take", fast);
  expect(bucket.when("take", hourly).refusal?.details?.retryAfterMs).toBeCloseTo(3_600_000, -1);
  bucket.after(3_599_000).when("take", hourly).thenRefused("rate_limited");
  expect(scenario.entries).toHaveLength(2);
  bucket.after(1000).when("take", hourly).thenAccepted();
});

test("a bucket whose capacity and rate are both lowered is at worst empty", () => {
  const lower = { capacity: 10, refillPerMinute: 10 };
  const bucket = given(tokenBucket).when("take", { cost: 1000, capacity: 1000, refillPerMinute: 1000 });
  expect(bucket.after(1000).when("take", lower).refusal?.details?.retryAfterMs).toBe(6000);
  bucket.after(6000).when("take", lower).thenAccepted({ remaining: 0 });
});
