import { describe, expect, test } from "vitest";
import { peer } from "../../../src/actors/peers/peer.js";
import { peerEvents } from "../../../src/events/peers/peer.js";
import { memoryPeers, peerIndex } from "../../../src/projections/peers/peer-index.js";
import { given, Scenario } from "../../../src/testing/given.js";
import { sha } from "../../support/samples/keys.js";

const identity = { id: "a", scopes: ["relay"], resources: { service: ["git"] } };
const a = { ...identity, fingerprints: ["ed25519:aa", "SHA256:Aa+/"], tokenHash: sha("token-a") };
const b = { id: "b", fingerprints: ["ed25519:bb"], tokenHash: sha("token-b"), enabled: false };

function stored(peers, scenario = new Scenario(), tenant = "default") {
  for (const { id, ...settings } of peers)
    scenario.of(peer, { key: id, tenant }).when("put", settings).thenAccepted();
  return scenario;
}

describe.each([
  ["peerIndex", (peers) => stored(peers).project(peerIndex)],
  ["memoryPeers", memoryPeers],
])("%s", (_, readsOf) => {
  const { resolveFingerprint, resolveToken, get, list } = readsOf([b, a]);

  test("resolves a peer by each fingerprint and by its token", () => {
    expect([...a.fingerprints.map((each) => resolveFingerprint(each)), resolveToken("token-a")]).toEqual(
      Array(3).fill(identity),
    );
  });

  test("a disabled peer is listed, but resolves to nothing, like a malformed token", () => {
    expect(list().map(({ id }) => id)).toEqual(["a", "b"]);
    expect(get("b")).toEqual({ ...b, scopes: [], resources: {} });
    for (const token of ["token-b", a.tokenHash, undefined, {}]) expect(resolveToken(token)).toBeUndefined();
    for (const each of ["ed25519:bb", "SHA256:aa+/", undefined])
      expect(resolveFingerprint(each)).toBeUndefined();
  });

  test("an answer cannot be changed, and holds no resource that was not given", () => {
    const answer = resolveToken("token-a");
    const parts = [
      answer,
      answer.scopes,
      answer.resources,
      answer.resources.service,
      get("a"),
      get("a").fingerprints,
    ];
    expect(parts.every(Object.isFrozen)).toBe(true);
    expect(answer.resources.constructor).toBeUndefined();
  });
});

test("put replaces a peer, update changes only the given fields, and old credentials stop resolving", () => {
  const scenario = stored([a]);
  const { id, ...settings } = a;
  const story = scenario.of(peer, id).when("put", settings).thenAccepted().thenEvents();
  const resolved = () => {
    const { resolveFingerprint, resolveToken } = scenario.project(peerIndex);
    return [resolveFingerprint("ed25519:aa"), resolveFingerprint("ed25519:new"), resolveToken("token-a")].map(
      Boolean,
    );
  };
  const fingerprints = ["ed25519:new"];
  story.when("update", { fingerprints, scopes: a.scopes }).thenEvents(peerEvents.Updated({ fingerprints }));
  expect(resolved()).toEqual([false, true, true]);
  story.when("put", { ...settings, fingerprints, tokenHash: undefined });
  expect(resolved()).toEqual([false, true, false]);
  story.when("remove");
  expect(resolved()).toEqual([false, false, false]);
  story.when("update", {}).thenRefused("not_found").when("remove").thenRefused("not_found");
});

test("a fingerprint or token belongs to one peer of a tenant, even a disabled one", () => {
  const scenario = stored([a, b]);
  scenario
    .of(peer, "c")
    .when("put", { fingerprints: b.fingerprints })
    .thenRefused("conflict", /fingerprint/);
  scenario.of(peer, "a").when("update", { tokenHash: b.tokenHash }).thenRefused("conflict", /token/);
  const { resolveToken } = stored([{ ...a, id: "z" }], scenario, "other").project(peerIndex, {
    allTenants: true,
  });
  expect(["default", "other"].map((tenant) => resolveToken("token-a", { tenant }).id)).toEqual(["a", "z"]);
  expect(() => resolveToken("token-a")).toThrow(/say which/);
});

test.each([
  '{"fingerprints":["aabbcc"]}',
  '{"resources":{"__proto__":["x"]}}',
  '{"resources":null}',
  '{"resources":{"service":"git"}}',
])("%s is refused", (json) => {
  given(peer).when("put", JSON.parse(json)).thenRefused("invalid_input");
});

test("a stale index throws rather than answers", () => {
  for (const read of Object.values(stored([a]).project(peerIndex, { isFresh: () => false }))) {
    expect(() => read(undefined)).toThrow(expect.objectContaining({ code: "stale" }));
  }
});

test("the in-memory peer list is replaced atomically", () => {
  const { replace, resolveToken } = memoryPeers([a]);
  expect(() => replace([b, { id: "c", fingerprints: b.fingerprints }])).toThrow(
    '"b" and "c" share a fingerprint',
  );
  expect(() => replace([b, { id: "c", tokenHash: b.tokenHash }])).toThrow("share a token");
  expect(() => replace([b, { id: "b" }])).toThrow("share an ID");
  expect(() => replace([b, { id: "c", scopes: 1 }])).toThrow("peers[1].scopes");
  expect(resolveToken("token-a")).toEqual(identity);
  replace([{ ...b, enabled: true }]);
  expect([resolveToken("token-a"), resolveToken("token-b").id]).toEqual([undefined, "b"]);
});
