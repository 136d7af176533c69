import { expect, test } from "vitest";
import { revocationFeed } from "../../../src/index.js";
import { given, Scenario } from "../../../src/testing/index.js";

const frozen = { type: "identity.frozen", subject: "i-1" };
const relayed = (partition: string, ...orders: number[][]) => ({
  partition,
  revocations: orders.map((order) => ({ type: "apiKey.revoked", subject: `${partition} ${order}`, order })),
});

test("a relayed revocation gets one sequence number, even if it is repeated later or in another batch", () => {
  const scenario = new Scenario();
  const feed = scenario.of(revocationFeed, { key: "latchlog", caller: "_reaction-feedKeys" });
  feed.when("relay", relayed("a", [0, 9, 0], [0, 9, 1]));
  feed.when("relay", relayed("b", [0, 2, 0])).after(366 * 86_400_000);
  feed.when("relay", relayed("a", [0, 9, 0])).thenEvents();
  feed.when("relay", relayed("a", [0, 9, 1], [0, 10, 0]));
  // A restore has truncated the source's log, so its commit counters repeat.
  feed.when("relay", relayed("a", [0, 10, 0], [1, 7, 0]));
  const published = scenario.entries.flatMap(({ events }) =>
    events.filter(({ type }) => type === "Published"),
  );
  expect(published.map(({ data }) => `${data.sequence}: ${data.subject}`)).toEqual([
    "1: a 0,9,0",
    "2: a 0,9,1",
    "3: b 0,2,0",
    "4: a 0,10,0",
    "5: a 1,7,0",
  ]);
  expect(Object.keys(feed.state.relayed)).toHaveLength(2);
});

test("a service cannot write to Latchlog's own feed, or use up the key quota that it needs", () => {
  const [scenario, small] = [new Scenario(), { ...revocationFeed, mostKeys: 3 }];
  scenario.of(small, "latchlog").when("publish", frozen).thenRefused("invalid_key");
  scenario.of(small, "latchlog").when("relay", relayed("a")).thenRefused("forbidden");
  const outcomes = ["a", "b", "c"].map(
    (key) => scenario.of(small, key).when("publish", frozen).refusal?.code,
  );
  expect(outcomes).toEqual([undefined, undefined, "too_many_keys"]);
  const own = scenario.of(small, { key: "latchlog", caller: "_reaction-feedKeys" });
  own.when("relay", relayed("a", [0, 1, 0])).thenState({ sequence: 1 });
});

test.each([
  { type: "identity.*" },
  { type: "two\nlines" },
  { subject: "" },
  { details: { text: "x".repeat(2048) } },
])("a bad field is refused, and uses no sequence number (%#)", (field) => {
  const feed = given(revocationFeed).when("publish", { ...frozen, ...field });
  feed.thenRefused("invalid_input", new RegExp(Object.keys(field)[0]));
  feed.when("publish", frozen).thenAccepted({ sequence: 1 });
});
