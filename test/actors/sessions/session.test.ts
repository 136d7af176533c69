import { expect, test } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { session } from "../../../src/index.js";
import { given, startTime } from "../../../src/testing/index.js";
import { aSecret } from "../../support/samples/oauth.js";

const { proof, verifier } = aSecret();
const created = (more = {}) => given(session).when("create", { userId: "ada", verifier, ...more });

test("merging replaces the fields that it names, and null removes one", () => {
  created({ data: { a: { x: 1 }, b: 2, c: 3 } })
    .when("merge", { proof, data: { a: { y: 2 }, b: null, d: 4 } })
    .thenState({ data: { a: { y: 2 }, c: 3, d: 4 } });
});

test("merging cannot grow the data past its limit", () => {
  const half = "x".repeat(authLimits.attachedBytes / 2);
  created({ data: { a: half } })
    .when("merge", { proof, data: { b: half } })
    .thenRefused("too_large")
    .when("merge", { proof, data: { a: null, b: half } })
    .thenAccepted();
});

test("an extension never shortens a session, or extends it past its maximum age", () => {
  const story = created({ maxAgeSeconds: 5000 });
  story
    .when("extend", { proof, ttlSeconds: 1 })
    .thenAccepted({ expiresAt: startTime + 3_600_000 })
    .thenEvents();
  story
    .after(1000)
    .when("extend", { proof })
    .thenAccepted({ expiresAt: startTime + 3_601_000 });
  story
    .after(3_000_000)
    .when("extend", { proof })
    .thenAccepted({ expiresAt: startTime + 5_000_000 });
  story.after(1_998_999).when("verify", { proof }).thenAccepted({ userId: "ada" });
  story.after(1).when("extend", { proof }).thenRefused("not_found");
});

test.each(["verify", "merge", "extend", "end"])("%s needs the secret", (name) => {
  const data = name === "merge" ? { data: { admin: true } } : {};
  created()
    .when(name, { ...data, proof: verifier })
    .thenRefused("invalid_session")
    .thenEvents();
});

test("a read shows no verifier", () => {
  expect(JSON.stringify(created().when("get").result)).not.toContain(verifier);
});
