import { describe, expect, test, vi } from "vitest";
import { apiKey, subject } from "../../../src/actors/index.js";
import { apiKeyIndex } from "../../../src/projections/api-keys/api-key-index.js";
import { Scenario, startTime } from "../../../src/testing/given.js";
import { createKey, sha } from "../../support/samples/keys.js";

const outcome = (verdict) => verdict.reason ?? "valid";
const verifyIn = (scenario, ...call) => outcome(scenario.project(apiKeyIndex).verify(...call));

function withKey(settings) {
  const scenario = new Scenario();
  return { scenario, story: createKey(scenario, "k", settings) };
}

test("a valid key is described, and the description cannot be changed", () => {
  const settings = { prefix: "lk_", owner: "ann", tags: ["t"], rateLimitPerMinute: 5 };
  const verdict = withKey(settings).scenario.project(apiKeyIndex).verify("lk_k");
  const key = { id: "k", tenant: "default", name: "k", scopes: ["read"], createdAt: startTime, ...settings };
  expect(verdict).toEqual({ valid: true, key });
  for (const part of [verdict.key, verdict.key.scopes, verdict.key.tags]) {
    expect(Object.isFrozen(part)).toBe(true);
  }
});

test("verify gives a distinct reason for each kind of invalid key", () => {
  const { scenario, story } = withKey({ owner: "ann", expiresAt: startTime + 10 });
  const steps = [
    () => scenario.of(subject, { key: "ann", tenant: "other" }).when("freeze"),
    () => scenario.of(subject, "ann").when("freeze", { reason: "fraud" }).when("freeze").thenEvents(),
    () => scenario.of(subject, "ann").when("unfreeze").when("unfreeze").thenAccepted().thenEvents(),
    () => story.when("disable"),
    () => story.when("enable").after(9),
    () => story.when("update", { scopes: [] }),
    () => story.after(1),
    () => story.when("revoke"),
  ];
  const verify = () => scenario.project(apiKeyIndex, { allTenants: true }).verify("lk_k", { scope: "read" });
  expect(steps.map((step) => step() && outcome(verify())).join()).toBe(
    "valid,frozen,valid,disabled,valid,missing_scope,expired,revoked",
  );
});

test.each([
  [{}, "valid"],
  [{ scope: "read", scopes: ["write", "read"] }, "valid"],
  [{ scopes: ["read", "delete"] }, "missing_scope"],
  [{ scope: "delete", scopes: ["read"] }, "missing_scope"],
  [{ scope: "" }, "missing_scope"],
  [{ scope: null }, "missing_scope"],
  [{ scope: undefined }, "missing_scope"],
  [{ scopes: undefined }, "missing_scope"],
  [{ scopes: "" }, "missing_scope"],
  ["delete", "missing_scope"],
  [["delete"], "missing_scope"],
  [null, "missing_scope"],
])("the requirement %j is %s", (requirement, expected) => {
  expect(verifyIn(withKey({ scopes: ["read", "write"] }).scenario, "lk_k", requirement)).toBe(expected);
});

test("admin implies every scope", () => {
  expect(verifyIn(withKey({ scopes: ["admin"] }).scenario, "lk_k", { scopes: ["a", "b"] })).toBe("valid");
});

test("a malformed secret is unknown, and so is the hash that the log shows", () => {
  const { scenario } = withKey();
  createKey(scenario, "empty", { secret: "" });
  const malformed = [
    undefined,
    null,
    1,
    {},
    ["lk_k"],
    Buffer.from("lk_k"),
    Symbol(),
    "",
    "x".repeat(1e7),
    "lk_k ",
    sha("lk_k"),
  ];
  for (const secret of malformed) expect(verifyIn(scenario, secret)).toBe("unknown");
});

test("both secrets work during an overlap, and then only the new one", () => {
  const { scenario, story } = withKey();
  story.when("rotate", { hash: sha("lk_new"), overlapSeconds: 1 }).after(999);
  const { verify } = scenario.project(apiKeyIndex);
  expect([verify("lk_k"), verify("lk_new")].map(outcome)).toEqual(["valid", "valid"]);
  scenario.after(1);
  expect([verify("lk_k"), verify("lk_new")].map(outcome)).toEqual(["expired", "valid"]);
});

test("freshness is checked on every read", () => {
  const isFresh = vi.fn().mockReturnValueOnce(true).mockReturnValue(false);
  const { verify } = withKey().scenario.project(apiKeyIndex, { isFresh });
  expect([verify("lk_k"), verify("lk_k"), verify("nope")].map(outcome)).toEqual(["valid", "stale", "stale"]);
});

describe("a second tenant that registers the same hash", () => {
  test.each([
    ["is live", () => {}, "valid"],
    ["is revoked", (story) => story.when("revoke"), "revoked"],
    ["is rotated away", (story) => story.when("rotate", { hash: sha("new"), overlapSeconds: 0 }), "expired"],
  ])("cannot take over the hash while the first key %s, even by backdating", (_, change, expected) => {
    const { scenario, story } = withKey({ tenant: "victim" });
    const copy = scenario.after(1).of(apiKey, { key: "k", tenant: "attacker" });
    copy.when("import", { hash: sha("lk_k"), name: "", scopes: ["admin"], createdAt: 0 }).thenAccepted();
    change(story);
    copy.when("update", { name: "again" }).thenAccepted();
    const snapshot = scenario.snapshot();
    for (const from of [undefined, snapshot, { ...snapshot, tables: snapshot.tables.toReversed() }]) {
      const verdict = scenario.project(apiKeyIndex, { allTenants: true, from }).verify("lk_k");
      expect([outcome(verdict), verdict.key?.tenant ?? "victim"]).toEqual([expected, "victim"]);
    }
  });

  test("cannot revoke the first", () => {
    const { scenario } = withKey({ tenant: "victim" });
    createKey(scenario.after(1), "k", { tenant: "attacker" }).when("revoke");
    expect(scenario.project(apiKeyIndex, { allTenants: true }).verify("lk_k").key.tenant).toBe("victim");
  });
});

describe("verifyFresh", () => {
  test("finds a key that the follower has yet to read", async () => {
    const scenario = new Scenario();
    const { verify, verifyFresh } = scenario.project(apiKeyIndex);
    createKey(scenario, "k");
    expect(outcome(verify("lk_k"))).toBe("unknown");
    expect(outcome(await verifyFresh("lk_k", { scope: "write" }))).toBe("missing_scope");
    expect(outcome(await verifyFresh("lk_other"))).toBe("unknown");
  });

  test("is stale if it cannot catch up, and does not try for a malformed secret", async () => {
    const catchUp = vi.fn().mockRejectedValue(new Error("cut off"));
    const { verifyFresh } = apiKeyIndex.reads(apiKeyIndex.initial(), { isFresh: () => true, catchUp });
    expect((await Promise.all([7, "", "lk_k"].map((s) => verifyFresh(s)))).map(outcome)).toEqual([
      "unknown",
      "unknown",
      "stale",
    ]);
    expect(catchUp).toHaveBeenCalledOnce();
  });
});
