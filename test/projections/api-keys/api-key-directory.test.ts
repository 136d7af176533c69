import { expect, test } from "vitest";
import { apiKey } from "../../../src/actors/api-keys/api-key.js";
import { keyUsage, usageBatches } from "../../../src/actors/api-keys/key-usage.js";
import { apiKeyDirectory } from "../../../src/projections/api-keys/api-key-directory.js";
import { Scenario, startTime } from "../../../src/testing/given.js";
import { createKey } from "../../support/samples/keys.js";

const ids = ({ items }) => items.map(({ id }) => id).join("");

/** Keys a to e, a second apart, of which c is revoked. */
function directory() {
  const scenario = new Scenario();
  for (const id of "abcde") createKey(scenario, id).after(1000);
  createKey(scenario, "x", { tenant: "other" });
  scenario.of(apiKey, "c").when("revoke");
  const use = (id, at) =>
    usageBatches([{ id, at }]).map(({ key, data }) => scenario.of(keyUsage, key).when("record", data));
  return { scenario, use, read: (options) => scenario.project(apiKeyDirectory, options) };
}

test("keys are listed newest first, with or without revoked ones, since a time", () => {
  const { list } = directory().read();
  expect(ids(list())).toBe("edba");
  expect(ids(list({ includeRevoked: true }))).toBe("edcba");
  expect(ids(list({ createdSince: "2030-01-01T00:00:01Z" }))).toBe("edb");
});

test("a cursor stays valid while keys are added and revoked, and the last page has none", () => {
  const { scenario, read } = directory();
  const first = read().list({ limit: 2 });
  scenario.of(apiKey, "d").when("revoke");
  createKey(scenario, "f");
  const second = read().list({ limit: 2, after: first.next });
  expect([ids(first), ids(second), second.next]).toEqual(["ed", "ba", undefined]);
});

test("keys made in one millisecond are each listed once", () => {
  const scenario = new Scenario();
  const made = Array.from({ length: 250 }, (_, i) => createKey(scenario, `🔑${i}`).key);
  const { list } = scenario.project(apiKeyDirectory);
  const pages = [list()];
  while (pages.at(-1).next) pages.push(list({ after: pages.at(-1).next }));
  expect(pages.map(({ items }) => items.length)).toEqual([100, 100, 50]);
  expect(pages.flatMap(({ items }) => items.map(({ id }) => id))).toEqual(made.sort().reverse());
});

test("usage is merged in, and a key that was never used counts from its creation", () => {
  const { scenario, use, read } = directory();
  use("a", startTime + 4500);
  use("f", startTime + 1);
  createKey(scenario, "f");
  const { get, unusedSince } = read();
  expect([get("a").lastUsedAt, get("b").lastUsedAt]).toEqual([startTime + 4500, undefined]);
  expect(ids(unusedSince(startTime + 4000))).toBe("fbd");
  const { next } = unusedSince(scenario.now, { limit: 3 });
  expect(ids(unusedSince(scenario.now, { after: next }))).toBe("ea");
});

test("a listing shows no hash, and is the caller's own copy", () => {
  const { get } = directory().read();
  get("c").scopes.push("admin");
  const times = { createdAt: startTime + 2000, revokedAt: startTime + 5000 };
  expect(get("c")).toEqual({
    id: "c",
    tenant: "default",
    name: "c",
    scopes: ["read"],
    status: "revoked",
    ...times,
  });
  expect(get("x")).toBeUndefined();
});

test("a live key is one that is neither revoked nor expired", () => {
  const scenario = new Scenario();
  expect(scenario.project(apiKeyDirectory).hasLiveKey()).toBe(false);
  createKey(scenario, "a").when("revoke");
  createKey(scenario, "b", { expiresAt: startTime + 1 }).when("disable");
  const { hasLiveKey } = scenario.project(apiKeyDirectory);
  expect([hasLiveKey(), scenario.after(1) && hasLiveKey()]).toEqual([true, false]);
});

test("a follower of all tenants requires a tenant, and a stale follower throws", () => {
  const { read } = directory();
  expect(ids(read({ allTenants: true }).list({ tenant: "other" }))).toBe("x");
  expect(read({ allTenants: true }).list).toThrow(expect.objectContaining({ code: "tenant_required" }));
  expect(read({ isFresh: () => false }).hasLiveKey).toThrow(expect.objectContaining({ code: "stale" }));
});

test.each([{ limit: 0 }, { limit: 1001 }, { after: "e30" }, { after: 5 }, { createdSince: "May" }])(
  "%j is refused",
  (options) => {
    expect(() => directory().read().list(options)).toThrow(new RegExp(`^${Object.keys(options)[0]}:`));
  },
);
