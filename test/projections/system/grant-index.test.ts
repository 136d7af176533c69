import { expect, test } from "vitest";
import { grants } from "../../../src/actors/system/grants.js";
import { grantsEvents } from "../../../src/events/system/grants.js";
import { grantIndex } from "../../../src/projections/system/grant-index.js";
import { Scenario } from "../../../src/testing/given.js";

const anything = { tenants: ["*"], actors: ["*"], commands: ["*"] };

function granted(...rules) {
  const scenario = new Scenario();
  const story = scenario.of(grants, "svc").when("put", { rules }).thenAccepted();
  return { scenario, story, ...scenario.project(grantIndex) };
}

test("one rule has to cover the tenant, the actor and the command", () => {
  const { allows } = granted(
    { tenants: ["a"], actors: ["apiKey"], commands: ["create", "revoke"] },
    { tenants: ["b"], actors: ["version"], commands: ["*"] },
  );
  expect(allows("svc", "a", "apiKey", "revoke")).toBe(true);
  expect(allows("svc", "b", "version", "next")).toBe(true);
  expect(allows("svc", "a", "apiKey", "rotate")).toBe(false);
  expect(allows("svc", "b", "apiKey", "create")).toBe(false);
  expect(allows("svc", "*", "apiKey", "create")).toBe(false);
});

test("admin may send anything, an unknown caller nothing, and a wildcard excludes the grants actor", () => {
  const { allows } = granted(anything);
  expect(["admin", "svc", "constructor"].map((caller) => allows(caller, "t", "peer", "put"))).toEqual([
    true,
    true,
    false,
  ]);
  expect(allows("svc", "default", "grants", "put")).toBe(false);
  expect(granted({ ...anything, actors: ["grants"] }).allows("svc", "default", "grants", "put")).toBe(true);
});

test("put replaces a caller's rules, and remove deletes them all", () => {
  const { scenario, story } = granted(anything);
  story
    .when("put", { rules: [anything] })
    .thenAccepted()
    .thenEvents();
  const rules = [{ ...anything, tenants: ["a"] }];
  story.when("put", { rules });
  const { list } = scenario.project(grantIndex);
  list()[0].rules[0].tenants.push("b");
  expect(list()).toEqual([{ caller: "svc", rules }]);
  story.when("remove").thenAccepted().when("remove").thenRefused("not_found");
  expect(scenario.project(grantIndex).allows("svc", "a", "peer", "put")).toBe(false);
});

test("no other tenant can give or take a grant", () => {
  const { scenario } = granted();
  const foreign = scenario.of(grants, { key: "svc", tenant: "t" });
  foreign.when("put", { rules: [anything] }).thenRefused("wrong_tenant");
  foreign.given(grantsEvents.Put({ rules: [anything] }), grantsEvents.Removed({}));
  expect(scenario.project(grantIndex, { allTenants: true }).list()).toEqual([{ caller: "svc", rules: [] }]);
});

test("a grant that could never apply is refused", () => {
  const put = (caller, rule) => new Scenario().of(grants, caller).when("put", { rules: [rule] });
  put("admin", anything).thenRefused("invalid_key");
  put("a.b", anything).thenRefused("invalid_key");
  put("svc", { ...anything, actors: ["api*"] }).thenRefused("invalid_input", /actors/);
  put("svc", { ...anything, tenants: [] }).thenRefused("invalid_input", /tenants/);
});
