import { expect, test } from "vitest";
import { records } from "../../../src/index.js";
import { recordIndex, recordIndexOf } from "../../../src/projections/records/record-index.js";
import { Scenario, startTime } from "../../../src/testing/index.js";

test("the index holds only the chosen families, whether it starts from the log or from a snapshot", () => {
  const scenario = new Scenario();
  const names = ["sessions", "sessions_by_token_hash", "identities"];
  for (const family of names) scenario.of(records).when("put", { family, key: "a", value: 1 }).thenAccepted();
  for (const from of [undefined, scenario.snapshot()]) {
    const index = scenario.project(
      recordIndexOf((family) => family === "sessions"),
      { from },
    );
    expect(names.filter((family) => index.get(family, ["a"]))).toEqual(["sessions"]);
  }
});

test("a later commit frees expired records, but not one whose TTL was extended", () => {
  const scenario = new Scenario();
  const put = (key, ttlSeconds) =>
    scenario.of(records).when("put", { family: "challenges", key, value: 1, ttlSeconds });
  put("brief", 1);
  put("renewed", 1);
  put("renewed", 60).after(2000);
  put("later", 1);
  const index = scenario.project(recordIndex);
  // Read with a clock from before any expiry, to see every record that is still in memory.
  const early = scenario.project({
    ...recordIndex,
    reads: (model, freshness) => recordIndex.reads(model, { ...freshness, now: () => startTime }),
  });
  const keysIn = ({ scan }) =>
    scan({ family: "challenges", prefix: [], limit: 9 }).items.flatMap(({ key }) => key);
  expect([keysIn(index), keysIn(early)]).toEqual(Array(2).fill(["later", "renewed"]));
});
