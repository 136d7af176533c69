import { describe, expect, test } from "vitest";
import { z } from "zod";
import { recordsWith } from "../../../src/actors/records/index.js";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { defineFamily, readyFamilies, records } from "../../../src/index.js";
import { Scenario, startTime } from "../../../src/testing/index.js";

const notes = defineFamily({ name: "notes" });
const seats = defineFamily({
  name: "seats",
  key: z.tuple([z.string(), z.int()]),
  value: z.object({ since: z.date(), role: z.string().default("member") }),
});

function start() {
  const scenario = new Scenario();
  return { scenario, store: scenario.of(recordsWith([notes, seats])) };
}

const note = (key, more = {}) => ({ family: "notes", key, ...more });
const put = (key, more = {}) => note(key, { op: "put", value: 1, ...more });

describe("families", () => {
  test("30 are built in, with their TTLs and secret flags", () => {
    const { families } = new Scenario().of(records).when("families").result;
    expect(families.map(({ name }) => name)).toEqual(Object.keys(readyFamilies));
    expect(families).toHaveLength(30);
    expect(families.filter(({ secret }) => secret).map(({ name }) => name)).toEqual([
      "auth_credentials",
      "mfa_secrets",
      "signing_keys",
    ]);
    const lifetimes = families.flatMap(({ name, ttlSeconds }) =>
      ttlSeconds ? [[name, ttlSeconds / 60]] : [],
    );
    expect(Object.fromEntries(lifetimes)).toEqual({
      challenges: 5,
      used_nonces: 6,
      oauth_states: 10,
      oidc_nonces: 10,
      jwks_cache: 60,
      processed_event_ids: 60,
    });
  });

  test("a custom family replaces a built-in one, but cannot make a secret family plain", () => {
    const identities = defineFamily({ ...readyFamilies.identities, value: z.string() });
    const store = new Scenario().of(recordsWith([identities, identities]));
    store.when("put", { family: "identities", key: "a", value: 1 }).thenRefused("invalid_value");
    expect(defineFamily({ name: "mfa_secrets" }).secret).toBe(true);
    expect(() => recordsWith([{ ...readyFamilies.mfa_secrets, secret: false }])).toThrow("always secret");
    expect(() => recordsWith([notes, defineFamily({ name: "notes" })])).toThrow("two families");
  });

  test("a family that only adds a schema to a built-in one keeps its TTL", () => {
    const challenges = defineFamily({ name: "challenges", value: z.string() });
    const store = new Scenario().of(recordsWith([challenges]));
    store.when("put", { family: "challenges", key: "a", value: "nonce" });
    expect(store.when("get", { family: "challenges", key: "a" }).result.expiresAt).toBe(startTime + 300_000);
    expect(defineFamily({ name: "challenges", ttlSeconds: 60 }).ttlSeconds).toBe(60);
    expect(defineFamily({ name: "constructor" }).ttlSeconds).toBeUndefined();
  });

  test.each([
    [{ name: "My Notes" }, "family.name"],
    [{ key: z.string() }, "z.tuple"],
    [{ value: { a: z.string() } }, "zod schema"],
    [{ ttlSeconds: 0 }, "ttlSeconds"],
    [{ secrets: true }, "unknown field"],
  ])("a definition with %j is refused", (invalidFields, named) => {
    expect(() => defineFamily({ name: "notes", ...invalidFields })).toThrow(named);
  });

  test("a schema checks a value and changes nothing in it", () => {
    const seat = { family: "seats", key: ["a", 1] };
    const value = { since: { $date: "2030-01-01T00:00:00.000Z" }, unlisted: true };
    start()
      .store.when("put", { ...seat, value })
      .when("get", seat)
      .thenAccepted({ value });
  });
});

describe("a batch", () => {
  test.each([
    ["unknown_family", /ops\[1\]\.family: there is no "constructor"/, { family: "constructor" }],
    ["invalid_key", /ops\[1\]\.key\[0\]/, { key: [null] }],
    ["invalid_key", /ops\[1\]\.key/, { family: "oauth_links" }],
    ["invalid_key", /ops\[1\]\.key\[1\]/, { family: "seats", key: ["a", "b"] }],
    ["invalid_value", /ops\[1\]\.value\.since/, { family: "seats", key: ["a", 1], value: { since: "now" } }],
    ["not_encrypted", /mfa_secrets is secret/, { family: "mfa_secrets" }],
    [
      "not_encrypted",
      /is secret/,
      { family: "mfa_secrets", value: { $encrypted: { key: "k", data: "seed" } } },
    ],
    ["too_large", /ops\[1\]\.value/, { value: "a".repeat(authLimits.recordBytes - 1) }],
    ["invalid_input", /one of ifAbsent/, { ifAbsent: true, ifRevision: 1 }],
    ["invalid_input", /one of ifAbsent/, { op: "check", value: undefined }],
    ["invalid_input", /ifRevision/, { ifRevision: null }],
    ["invalid_input", /ttlSeconds/, { ttlSeconds: authLimits.recordSeconds + 1 }],
    ["invalid_input", /value/, { value: undefined }],
  ])(
    "with a malformed op is %s, whatever else is wrong, and leaves no entry: %s",
    (code, message, invalidFields) => {
      const { scenario, store } = start();
      store
        .when("batch", { ops: [put("a", { ifPresent: true }), put("b", invalidFields)] })
        .thenRefused(code, message);
      expect(scenario.entries).toEqual([]);
    },
  );

  test("holds up to the limit of ops", () => {
    const ops = Array.from({ length: authLimits.recordOps + 1 }, (_, key) => put(key));
    const { store } = start();
    store.when("batch", { ops }).thenRefused("too_large", /1001 ops/);
    store.when("batch", { ops: ops.slice(1) }).thenAccepted({ revision: 1 });
  });

  test("with a failed condition changes nothing, names the failed op, and is logged", () => {
    const { scenario, store } = start();
    store.when("put", note("a", { value: 1 }));
    store.when("batch", {
      ops: [put("b"), note("a", { op: "delete" }), note("a", { op: "check", ifRevision: 1 })],
    });
    expect(store.refusal.details).toEqual({ op: 2, family: "notes", key: ["a"], revision: null });
    expect(scenario.entries.at(-1)).toMatchObject({ error: { code: "conflict" }, events: [] });
    store.when("scan", { family: "notes" }).thenAccepted({ items: [{ key: ["a"], value: 1, revision: 1 }] });
  });

  test("cannot claim one key twice", () => {
    const claim = put("a", { ifAbsent: true });
    start()
      .store.when("batch", { ops: [claim, claim] })
      .thenRefused("conflict", /exists already/);
  });
});

test.each([
  ["deleted", (store) => store.when("delete", note("a"))],
  ["expired and swept", (store) => store.after(60_000)],
])("a key that was %s never reuses a revision, even if the store became empty", (_, remove) => {
  const { store } = start();
  const { revision } = store.when("put", note("a", { value: 1, ttlSeconds: 1 })).result;
  remove(store);
  store.when("put", note("a", { value: 2, ifAbsent: true })).thenAccepted({ revision: revision + 1 });
  store
    .when("put", note("a", { value: 3, ifRevision: revision }))
    .thenRefused("conflict", /revision 2, not 1/);
});

describe("a record's lifetime", () => {
  const challenge = { family: "challenges", key: "c" };

  test("ends to the millisecond for every read and condition, and the memory is freed with no event", () => {
    const { scenario, store } = start();
    const seen = () => [
      store.when("get", challenge).refusal?.code,
      store.when("exists", challenge).result.exists,
      store.when("scan", { family: "challenges" }).result.items.length,
      store.when("batch", { ops: [{ ...challenge, op: "check", ifAbsent: true }] }).refusal?.code,
    ];
    store
      .after(1)
      .when("put", { ...challenge, value: 1 })
      .after(299_999);
    expect(seen()).toEqual([undefined, true, 1, "conflict"]);
    store.after(1);
    expect(seen()).toEqual(["not_found", false, 0, undefined]);
    store.after(1000);
    expect(scenario.snapshot().tables[0].rows.map(({ key }) => key)).toEqual(["#revision"]);
    expect(scenario.entries.flatMap(({ events }) => events)).toHaveLength(1);
  });

  test.each([
    [{}, 310],
    [{ ttlSeconds: 20 }, 30],
    [{ keepExpiry: true }, 300],
    [{ keepExpiry: true, key: "new" }, 310],
  ])("after a second put with %j ends at second %i", (terms, seconds) => {
    const { store } = start();
    store.when("put", { ...challenge, value: 1 }).after(10_000);
    store.when("put", { ...challenge, value: 2, ...terms });
    store
      .when("get", { ...challenge, key: terms.key ?? "c" })
      .thenAccepted({ expiresAt: startTime + seconds * 1000 });
  });
});

describe("a scan", () => {
  test("matches a prefix by whole elements, and excludes a family whose name has the same prefix", () => {
    const { store } = start();
    const machine = (key) => put(key, { family: "machine_keys_by_identity" });
    const keys = [
      ["i-1", "b"],
      ["i-10", "a"],
      ["i-1", "a"],
      ["i-1 s:a", "a"],
    ];
    store.when("batch", { ops: [...keys.map(machine), put("i-1", { family: "machine_keys" })] });
    const found = (scan) => store.when("scan", scan).result.items.map(({ key }) => key.join());
    expect(found({ family: "machine_keys_by_identity", prefix: ["i-1"] })).toEqual(["i-1,a", "i-1,b"]);
    expect(found({ family: "machine_keys_by_identity", startsWith: "i-1" })).toHaveLength(4);
    expect(found({ family: "machine_keys" })).toEqual(["i-1"]);
    store.when("scan", { family: "machine_keys", prefix: "i-" }).thenRefused("invalid_input", /startsWith/);
  });

  test("of large values returns shorter pages", () => {
    const { store } = start();
    for (const key of [1, 2, 3, 4, 5])
      store.when("put", note(key, { value: "a".repeat(authLimits.recordBytes - 2) }));
    const { items, next } = store.when("scan", { family: "notes" }).result;
    expect([items.length, next]).toEqual([3, [3]]);
    expect(store.when("scan", { family: "notes", after: next }).result.items).toHaveLength(2);
  });
});
