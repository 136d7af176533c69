import { describe, expect, test } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { refreshTokenEvents } from "../../../src/events/oauth/refresh-token.js";
import { refreshToken } from "../../../src/index.js";
import { Scenario } from "../../../src/testing/index.js";
import { aSecret, grant, lastReason } from "../../support/samples/oauth.js";

const { Revoked, Rotated } = refreshTokenEvents;
const [a, b, c, d] = Array.from({ length: 4 }, aSecret);

function issued(more = {}) {
  const scenario = new Scenario();
  const family = scenario.of(refreshToken).when("issue", { ...grant, verifier: a.verifier, ...more });
  const rotate = (from, to = aSecret(), rest = {}) =>
    family.when("rotate", { clientId: "app", proof: from.proof, nextVerifier: to.verifier, ...rest });
  return { scenario, family, rotate };
}

test("rotating does not extend the family's expiry", () => {
  const { family, rotate } = issued();
  const { expiresAt } = family.result;
  family.after(86_400_000);
  rotate(a, b).thenAccepted({ userId: "ada", scopes: grant.scopes, expiresAt });
});

test("a spent token revokes the family, however many rotations ago it was spent", () => {
  const { scenario, family, rotate } = issued();
  const tokens = [a, ...Array.from({ length: 300 }, aSecret)];
  for (let i = 1; i < tokens.length; i++) rotate(tokens[i - 1], tokens[i]).thenAccepted();
  rotate(a)
    .thenRefused("invalid_grant")
    .thenEvents(Revoked({ reason: "reuse" }));
  expect(family.refusal.details).toEqual({ familyId: family.key });
  rotate(tokens.at(-1)).thenRefused("invalid_grant");
  expect(lastReason(scenario)).toBe("revoked");
});

test.each([
  ["wrong_secret", { proof: d.proof }],
  ["wrong_secret", { proof: b.verifier }],
  ["wrong_client", { clientId: "other" }],
  ["wrong_dpop_key", { dpopJkt: undefined }],
])("%s spends nothing and revokes nothing", (reason, wrong) => {
  const { scenario, rotate } = issued({ dpopJkt: "key" });
  rotate(a, b, { dpopJkt: "key" }).thenAccepted();
  for (const token of [a, b]) {
    rotate(token, c, { dpopJkt: "key", ...wrong })
      .thenRefused("invalid_grant")
      .thenEvents();
    expect(lastReason(scenario)).toBe(reason);
  }
});

test("a request may narrow the scope and not widen it, and the family keeps what was granted", () => {
  const { rotate } = issued();
  rotate(a, b, { scopes: ["read", "admin"] })
    .thenRefused("invalid_scope")
    .thenEvents();
  rotate(a, b, { scopes: ["read"] }).thenAccepted({ scopes: ["read"] });
  rotate(b, c).thenAccepted({ scopes: grant.scopes });
});

test("a family cannot be rotated beyond the rotation limit", () => {
  const { scenario, family, rotate } = issued();
  const thousand = Array(1000).fill(Rotated({ verifier: b.verifier }));
  for (let left = authLimits.refreshRotations - 1; left > 0; left -= 1000)
    family.given(...thousand.slice(0, left));
  rotate(b, c).thenAccepted();
  rotate(c).thenRefused("invalid_grant");
  expect(lastReason(scenario)).toBe("too_many_rotations");
});

describe("with a grace period", () => {
  test("the previous token works until the period ends, and using it does not extend the period", () => {
    const { family, rotate } = issued({ graceSeconds: 10 });
    rotate(a, b).after(9999);
    rotate(a, c).thenAccepted().after(1);
    rotate(a).thenRefused("invalid_grant");
    family.thenState({ status: "revoked" });
  });

  test.each([
    [b, c],
    [c, b],
  ])("either successor can be used, and the other then counts as spent", (used, other) => {
    const { family, rotate } = issued({ graceSeconds: 10 });
    rotate(a, b);
    rotate(a, c).after(60_000);
    rotate(used, d).thenAccepted().after(10_000);
    rotate(other).thenRefused("invalid_grant");
    family.thenState({ status: "revoked" });
  });

  test.each([2, 3, 300])("a slow tab's token is accepted after %i rotations within the period", (count) => {
    const { family, rotate } = issued({ graceSeconds: 60 });
    const tokens = [a, ...Array.from({ length: count }, aSecret)];
    for (let i = 1; i < tokens.length; i++) rotate(tokens[i - 1], tokens[i]).after(100);
    rotate(a, d).thenAccepted();
    rotate(tokens.at(-1)).thenAccepted();
    rotate(d).thenAccepted();
    family.thenState({ status: "active" });
  });

  test("each token's period starts when that token is spent, and later rotations do not extend it", () => {
    const { rotate } = issued({ graceSeconds: 10 });
    rotate(a, b).after(4000);
    rotate(b, c).after(4000);
    rotate(c, d).after(1999);
    rotate(a).thenAccepted().after(1);
    rotate(b).thenAccepted();
    rotate(d).thenAccepted();
    rotate(b).thenAccepted();
    rotate(a).thenEvents(Revoked({ reason: "reuse" }));
  });

  test("a family forgets when a token was spent once its period has ended", () => {
    const { family, rotate } = issued({ graceSeconds: 10 });
    rotate(a, b);
    rotate(b, c).after(10_000);
    expect(family.state.earlierSpentAt).toHaveLength(1);
    expect(family.when("get").result).not.toHaveProperty("earlierSpentAt");
    rotate(c, d).thenState({ earlierSpentAt: undefined });
  });

  test("the number of successors of one token is limited", () => {
    const { rotate } = issued({ graceSeconds: 10 });
    for (let i = 0; i < authLimits.refreshGraceTokens; i++) rotate(a).thenAccepted();
    rotate(a).thenRefused("invalid_grant").thenEvents();
  });
});

test("only the current token can be inspected, and only the family's own client can surrender a token", () => {
  const { family, rotate } = issued();
  rotate(a, b);
  family.when("inspect", { proof: a.proof }).thenRefused("invalid_grant");
  family.when("inspect", { proof: b.proof }).thenAccepted({ ...grant, rotations: 1 });
  family.when("surrender", { proof: b.proof, clientId: "other" }).thenRefused("invalid_grant");
  family.when("surrender", { proof: c.proof, clientId: "app" }).thenRefused("invalid_grant");
  family.when("surrender", { proof: a.proof, clientId: "app" }).thenState({ status: "revoked" });
  family.when("inspect", { proof: b.proof }).thenRefused("invalid_grant");
});
