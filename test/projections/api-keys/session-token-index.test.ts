import { expect, test } from "vitest";
import { sessionToken, subject } from "../../../src/actors/index.js";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { sessionTokenIndex } from "../../../src/projections/api-keys/session-token-index.js";
import { Scenario, startTime } from "../../../src/testing/given.js";
import { createKey, mintToken, sha } from "../../support/samples/keys.js";

function minted(options, parentSettings) {
  const scenario = new Scenario();
  const parent = createKey(scenario, "k", { scopes: ["read", "write"], owner: "ann", ...parentSettings });
  const token = mintToken(scenario, "tk_t", "lk_k", options).thenAccepted();
  const verify = (secret = "tk_t", requirement) =>
    scenario.project(sessionTokenIndex, { allTenants: true }).verify(secret, requirement);
  return { scenario, parent, token, verify };
}

test("a token lasts ten minutes, is expired for five, and is then forgotten", () => {
  const { scenario, token, verify } = minted();
  const expiresAt = startTime + 600_000;
  token.thenAccepted({ expiresAt });
  expect(verify().token).toEqual({
    id: token.key,
    tenant: "default",
    keyId: "k",
    owner: "ann",
    scopes: ["read", "write"],
    expiresAt,
  });
  const reasons = [599_999, 1, 299_999, 1].map((ms) => scenario.after(ms) && verify().reason);
  expect(reasons).toEqual([undefined, "expired", "expired", "unknown"]);
  token.thenState(undefined);
  mintToken(scenario, "tk_u", "lk_k", { ttlSeconds: authLimits.sessionTokenSeconds + 1 }).thenRefused(
    "invalid_input",
  );
});

test.each([
  ["revoked", ({ token }) => token.when("revoke").when("revoke").thenAccepted().thenEvents()],
  ["revoked", ({ parent }) => parent.when("revoke")],
  ["disabled", ({ parent }) => parent.when("disable")],
  ["expired", ({ parent }) => parent.when("update", { expiresAt: startTime })],
  ["frozen", ({ scenario }) => scenario.of(subject, "ann").when("freeze")],
])("%#: a token is %s as soon as it, its key or its owner changes", (reason, change) => {
  const fixture = minted();
  change(fixture);
  expect(fixture.verify()).toEqual({ valid: false, reason });
});

test.each([
  [["read", "delete"], ["read", "write"], ["read"]],
  [["admin"], ["read"], ["read"]],
  [["delete"], ["admin"], ["delete"]],
  [[], ["admin"], []],
])("asking for %j of a parent that now has %j gives %j", (scopes, parentScopes, expected) => {
  const { parent, verify } = minted({ scopes });
  parent.when("update", { scopes: parentScopes });
  expect(verify().token.scopes).toEqual(expected);
  expect(verify("tk_t", { scope: "write" }).reason).toBe("missing_scope");
});

test("no value in the log can be used to mint a token, act as one, or take one over", () => {
  const { scenario, token, verify } = minted();
  const log = JSON.stringify(scenario.entries);
  for (const secret of ["lk_k", "tk_t", sha("tk_t")]) expect(log).not.toContain(secret);
  expect(sessionToken.commands.mint.directOnly).toBe(true);

  const { verifier, parentHash } = token.state;
  mintToken(scenario, "tk_forged", parentHash).thenAccepted();
  expect([verify("tk_forged").reason, verify(verifier).reason]).toEqual(["unknown", "unknown"]);

  createKey(scenario, "own", { tenant: "attacker" });
  const copy = { tenant: "attacker", proof: verifier, ttlSeconds: 3600 };
  mintToken(scenario, "", "lk_own", copy).thenAccepted().after(1_000_000);
  expect(verify().reason).toBe("unknown");
});

test("get shows neither the verifier nor the parent's hash", () => {
  const { token } = minted();
  const times = { mintedAt: startTime, expiresAt: startTime + 600_000 };
  expect(token.when("get").result).toEqual({ id: token.key, status: "active", ...times });
});

test("a token cannot use a parent key in another tenant, or be minted twice", () => {
  const { scenario, verify } = minted({ tenant: "other" });
  expect(verify().reason).toBe("unknown");
  mintToken(scenario, "tk_t", "lk_k", { tenant: "other" }).thenRefused("conflict");
});

test("verifyFresh finds a new token of a new key, and a stale follower answers stale", async () => {
  const scenario = new Scenario();
  const { verify, verifyFresh } = scenario.project(sessionTokenIndex);
  createKey(scenario, "k");
  mintToken(scenario, "tk_t", "lk_k");
  expect(
    [await verifyFresh("lk_k"), await verifyFresh({}), verify("tk_t")].map(({ reason }) => reason),
  ).toEqual(Array(3).fill("unknown"));
  expect((await verifyFresh("tk_t")).valid).toBe(true);
  expect(scenario.project(sessionTokenIndex, { isFresh: () => false }).verify("tk_t").reason).toBe("stale");
});

test("the index holds only live tokens, not every token ever minted", () => {
  const scenario = new Scenario();
  for (let i = 0; i < 200; i++) mintToken(scenario.after(60_000), `tk_${i}`, "lk_k");
  const { held } = scenario.project({
    ...sessionTokenIndex,
    reads: ({ tokens }) => ({ held: () => tokens.size }),
  });
  expect(held()).toBe(15);
});
