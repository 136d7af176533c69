import { test } from "vitest";
import { dpopJti } from "../../../src/actors/oauth/dpop-jti.js";
import { given, startTime } from "../../../src/testing/given.js";

const proof = { clientId: "app", jti: "j-1" };

test("a repeated jti is refused as a replay until five minutes after its proof expires", () => {
  const story = given(dpopJti).when("get", proof).thenRefused("not_found");
  story.when("record", { ...proof, ttlSeconds: 60 }).thenAccepted({ expiresAt: startTime + 360_000 });
  story
    .after(359_999)
    .when("record", { ...proof, ttlSeconds: 1 })
    .thenRefused("replay")
    .thenEvents();
  story.when("get", proof).thenAccepted({ seenAt: startTime });
  story
    .after(1)
    .when("record", { ...proof, ttlSeconds: 1 })
    .thenAccepted();
});

test("a jti is remembered for an hour at most", () => {
  given(dpopJti)
    .when("record", { ...proof, ttlSeconds: 86_400 })
    .thenAccepted({ expiresAt: startTime + 3_600_000 });
});

test("two clients' jtis never collide, even if client ID and jti concatenate to the same text", () => {
  const story = given(dpopJti);
  // More clients than shards, so that some share one.
  for (let i = 1; i <= 30; i++) {
    story.when("record", { clientId: ":".repeat(i), jti: ":".repeat(31 - i), ttlSeconds: 1 }).thenAccepted();
    story.when("record", { clientId: ":".repeat(i), jti: "same", ttlSeconds: 1 }).thenAccepted();
  }
});
