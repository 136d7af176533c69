import { expect, test } from "vitest";
import { keyUsage, usageBatches, usageBucketOf } from "../../../src/actors/api-keys/key-usage.js";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { keyUsageEvents } from "../../../src/events/api-keys/key-usage.js";
import { Scenario, startTime } from "../../../src/testing/given.js";

const bucket = () => new Scenario().of(keyUsage, usageBucketOf("k"));
const used = (...times) => ({ uses: times.map((at) => ({ id: "k", at })) });

test("a key's last-used time only moves forward, and never expires", () => {
  const story = bucket()
    .when("record", used(5, 9, 7))
    .thenEvents(keyUsageEvents.Used(used(9)));
  story.when("record", used(9, 8)).thenAccepted().thenEvents();
  story.when("record", used(10)).after(1e12).thenState(used(10));
});

test("a time in the future counts as now", () => {
  bucket()
    .when("record", used(startTime + 1e9))
    .thenState(used(startTime));
});

test("a use sent to the wrong bucket is refused, naming the right one", () => {
  new Scenario()
    .of(keyUsage, "k")
    .when("record", used(1))
    .thenRefused("invalid_key", new RegExp(`"${usageBucketOf("k")}"`));
});

test("a large list of uses is split into commands that fit the limit", () => {
  const uses = Array.from({ length: 70_000 }, (_, i) => ({ id: `key-${i}`, at: i }));
  const batches = usageBatches([...uses, { id: "key-9", at: 0 }]);
  expect(batches.length).toBeLessThanOrEqual(512);
  const scenario = new Scenario();
  for (const { key, data } of batches) scenario.of(keyUsage, key).when("record", data).thenAccepted();
  const held = scenario.snapshot().tables[0].rows.flatMap(({ value }) => value.uses);
  expect(held).toHaveLength(uses.length);
  expect(held.every(({ id, at }) => id === `key-${at}`)).toBe(true);
  expect(Math.max(...batches.map(({ data }) => data.uses.length))).toBe(authLimits.usesPerCommand);
});
