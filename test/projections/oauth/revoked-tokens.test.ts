import { expect, test } from "vitest";
import { revokedTokens, tokenRevocation } from "../../../src/index.js";
import { TtlMap } from "../../../src/projections/shared/ttl-map.js";
import { Scenario, startTime } from "../../../src/testing/index.js";

const expiresAt = startTime + 60_000;
const reasonOf = (verdict) => verdict.reason ?? "valid";

test("a token is denied in its own tenant until its latest expiry, from the log or from a snapshot", () => {
  const scenario = new Scenario();
  const list = scenario.of(tokenRevocation);
  for (const end of [expiresAt - 1000, expiresAt, expiresAt - 2000])
    list.when("revoke", { jti: "j", expiresAt: end });
  const views = [{}, { from: scenario.snapshot() }].map((start) =>
    scenario.project(revokedTokens, { ...start, allTenants: true }),
  );
  const verdicts = (jti, tenant = "default") => views.map(({ check }) => reasonOf(check(jti, { tenant })));
  scenario.after(359_999);
  expect(verdicts("j")).toEqual(["revoked", "revoked"]);
  expect([...verdicts("k"), ...verdicts("j", "other")]).toEqual(Array(4).fill("valid"));
  expect(verdicts(undefined)).toEqual(["unknown", "unknown"]);
  scenario.after(1);
  expect(verdicts("j")).toEqual(["valid", "valid"]);
});

test("a stale follower accepts no token", () => {
  expect(reasonOf(new Scenario().project(revokedTokens, { isFresh: () => false }).check("j"))).toBe("stale");
});

test("a jti that is too long to be revoked is not accepted", () => {
  const { check } = new Scenario().project(revokedTokens);
  expect([512, 513].map((length) => reasonOf(check("j".repeat(length))))).toEqual(["valid", "unknown"]);
});

test("an expiry that is in seconds, or too far in the future, is refused", () => {
  const list = new Scenario().of(tokenRevocation);
  list.when("revoke", { jti: "j", expiresAt: expiresAt / 1000 }).thenRefused("invalid_input", /seconds/);
  list.when("revoke", { jti: "j", expiresAt: startTime + 367 * 86_400_000 }).thenRefused("invalid_input");
});

test("sweeps free every expired entry, and keep an entry whose expiry was extended", () => {
  const held = new TtlMap<number>();
  for (let i = 0; i < 2500; i++) held.set(`k-${i}`, i, i);
  held.set("k-0", 0, 9000);
  for (let i = 0; i < 3; i++) held.sweep(5000);
  expect([held.size, held.get("k-0", 5000)]).toEqual([1, 0]);
});
