import { describe, expect, test } from "vitest";
import { apiKey } from "../../../src/actors/api-keys/api-key.js";
import { subject } from "../../../src/actors/api-keys/subject.js";
import { limits } from "../../../src/engine/base/limits.js";
import { to } from "../../../src/engine/model/events.js";
import { apiKeyEvents } from "../../../src/events/api-keys/api-key.js";
import { signingLimits } from "../../../src/signing/limits.js";
import { given, Scenario, startTime } from "../../../src/testing/given.js";
import { createKey, sha } from "../../support/samples/keys.js";

const { Created, Imported, Updated, Disabled, Enabled, Rotated, Revoked } = apiKeyEvents;
const key = { hash: sha("lk_one"), name: "ci", scopes: ["jobs:read"] };
const hash = sha("lk_two");

describe("create", () => {
  test("returns the key's ID, and generates one if none is given", () => {
    new Scenario().of(apiKey, "k-1").when("create", key).thenAccepted({ id: "k-1" }).thenEvents(Created(key));
    expect(given(apiKey).when("create", key).result.id).toMatch(/^[0-9a-f-]{36}$/);
  });

  test("a hash can never be reused within a tenant, in either letter case", () => {
    const scenario = new Scenario();
    createKey(scenario, "one").when("revoke");
    scenario
      .of(apiKey)
      .when("create", { ...key, hash: key.hash.toUpperCase() })
      .thenRefused("conflict", /hash/);
    scenario.of(apiKey, { tenant: "other" }).when("create", key).thenAccepted();
  });

  test.each([
    ["hash", "lk_the-secret-itself"],
    ["name", ""],
    ["name", "x".repeat(signingLimits.nameChars + 1)],
    ["scopes", "jobs:read"],
    ["scopes", Array(signingLimits.listItems + 1).fill("s")],
    ["tags", ["x".repeat(signingLimits.nameChars + 1)]],
    ["prefix", `lk_${"x".repeat(43)}`],
    ["owner", "x".repeat(limits.keyChars + 1)],
    ["expiresAt", "tomorrow"],
    ["rateLimitPerMinute", -1],
    ["secret", "lk_one"],
  ])("%#: refuses a bad %s", (field, value) => {
    given(apiKey)
      .when("create", { ...key, [field]: value })
      .thenRefused("invalid_input", new RegExp(field));
  });

  test("get returns every field except the hash", () => {
    const story = given(apiKey, Created(key)).when("get");
    const { name, scopes } = key;
    expect(story.result).toEqual({
      id: story.key,
      tenant: "default",
      status: "active",
      name,
      scopes,
      createdAt: startTime,
    });
  });
});

test("createFirst makes an admin key, but only if every other key is revoked or expired", () => {
  const scenario = new Scenario();
  const first = (secret, tenant) =>
    scenario.of(apiKey, { tenant }).when("createFirst", { hash: sha(secret), name: "root" });
  const root = first("a")
    .thenAccepted()
    .thenState({ scopes: ["admin"] });
  first("b").thenRefused("not_first");
  first("b", "other").thenAccepted();
  root.when("disable");
  first("b").thenRefused("not_first");
  root.when("revoke");
  createKey(scenario, "brief", { expiresAt: startTime + 10 }).after(9);
  first("b").thenRefused("not_first").after(1);
  first("b").thenAccepted();
});

test("revocation is final, and repeating it changes nothing", () => {
  const story = given(apiKey, Created(key)).when("revoke").thenEvents(Revoked({})).after(5);
  story.when("revoke").thenAccepted().thenEvents().thenState({ revokedAt: startTime });
  story.when("disable").thenEvents().when("enable").thenRefused("revoked");
  story.when("update", { name: "x" }).thenRefused("revoked").when("rotate", { hash }).thenRefused("revoked");
});

test("disabling and enabling store an event only when they change something", () => {
  const story = given(apiKey, Created(key)).when("enable").thenAccepted().thenEvents();
  story.when("disable").thenEvents(Disabled({})).when("disable").thenAccepted().thenEvents();
  story.when("enable").thenEvents(Enabled({}));
});

test("an update stores only the changed fields, and null removes a setting", () => {
  given(apiKey, Created({ ...key, owner: "ann", rateLimitPerMinute: 5 }))
    .when("update", { name: "ci", scopes: ["jobs:read"], tags: null })
    .thenAccepted()
    .thenEvents()
    .when("update", { name: "ci", owner: null, expiresAt: "2031-01-01T00:00:00Z" })
    .thenEvents(Updated({ owner: null, expiresAt: Date.UTC(2031, 0) }))
    .thenState({ name: "ci", owner: undefined, rateLimitPerMinute: 5, expiresAt: Date.UTC(2031, 0) });
});

describe("rotate", () => {
  test("makes a successor with the same settings, and ends the old key after the overlap", () => {
    const settings = { ...key, owner: "ann", tags: ["t"], rateLimitPerMinute: 5, expiresAt: startTime + 9e6 };
    const story = given(apiKey, Created({ ...settings, prefix: "lk_old" })).when("rotate", {
      hash,
      overlapSeconds: 60,
    });
    const { id } = story.thenAccepted({ overlapEndsAt: startTime + 60_000 }).result;
    story.thenEvents(
      Rotated({ successor: id, overlapEndsAt: startTime + 60_000 }),
      to(id, Created({ ...settings, hash })),
    );
    story.when("rotate", { hash: sha("third") }).thenRefused("already_rotated");
    expect(story.refusal.details).toEqual({ successor: id });
  });

  test("never lengthens the old key's life", () => {
    const expiresAt = startTime + 10;
    const story = given(apiKey, Created({ ...key, expiresAt })).after(10);
    story.when("rotate", { hash }).thenRefused("expired");
    story.when("rotate", { hash, expiresAt: startTime + 99 }).thenAccepted({ overlapEndsAt: expiresAt });
  });

  test("refuses a disabled key, and changes nothing if the new hash is taken", () => {
    given(apiKey, Created(key), Disabled({})).when("rotate", { hash }).thenRefused("disabled");
    given(apiKey, Created(key))
      .when("rotate", { hash: key.hash })
      .thenRefused("conflict")
      .thenState({ expiresAt: undefined, successor: undefined });
  });
});

test("an entry's audit subject is the key's owner, in refusals too", () => {
  const scenario = new Scenario();
  const owned = { ...key, owner: "ann" };
  const story = scenario.of(apiKey, "k-1").when("create", owned).when("disable").when("rotate", { hash });
  story.when("enable").when("rotate", { hash }).when("update", { name: "cd" }).when("revoke").when("enable");
  story.when("import", owned).when("import", { ...key, hash });
  scenario.of(apiKey, { tenant: "first" }).when("createFirst", { hash, name: "root", owner: "ann" });
  scenario.of(apiKey, { tenant: "imported" }).when("import", owned);
  expect(scenario.entries.map(({ audit }) => audit)).toEqual(Array(12).fill({ subject: "ann" }));
});

test("a change of owner is audited under the new owner, and a key with no owner has no subject", () => {
  const scenario = new Scenario();
  const story = scenario.of(apiKey).when("create", key).when("update", { owner: "ann" });
  story.when("update", { owner: "bob" }).when("update", { owner: null }).when("revoke");
  scenario.of(subject, "bob").when("freeze").when("unfreeze");
  const subjects = scenario.entries.map(({ audit }) => audit?.subject ?? audit);
  expect(subjects).toEqual([undefined, "ann", "bob", "bob", undefined, "bob", "bob"]);
});

describe("import", () => {
  const row = { ...key, prefix: "dk_0123456", createdAt: 1000, expiresAt: 9000 };

  test("keeps the original timestamps, and stores no event when repeated", () => {
    given(apiKey)
      .when("import", { ...row, revokedAt: "1970-01-01T00:00:02.000000+00:00" })
      .thenAccepted({ created: true, revoked: true })
      .thenEvents(Imported(row), Revoked({ revokedAt: 2000 }))
      .thenState({ status: "revoked", createdAt: 1000, registeredAt: startTime, revokedAt: 2000 })
      .when("import", { ...row, revokedAt: 3000 })
      .thenAccepted({ created: false, revoked: false })
      .thenEvents();
  });

  test("creates a key disabled, and later disables but never enables it", () => {
    const off = { ...row, disabled: true };
    const story = given(apiKey).when("import", off).thenEvents(Imported(row), Disabled({}));
    story.when("import", off).thenEvents();
    story.when("import", { ...row, disabled: false }).thenState({ status: "disabled" });
    given(apiKey, Imported(row)).when("import", off).thenEvents(Disabled({}));
    given(apiKey, Imported(row), Revoked({})).when("import", off).thenAccepted().thenEvents();
  });

  test("applies a later revocation, and does not undo changes made in Latchlog", () => {
    const story = given(apiKey, Imported(row), Updated({ scopes: [] }), Disabled({}));
    story.when("import", row).thenAccepted().thenEvents();
    story.when("import", { ...row, revokedAt: 5000 }).thenEvents(Revoked({ revokedAt: 5000 }));
    story.when("import", row).thenAccepted().thenState({ status: "revoked" });
  });

  test("refuses another hash under a known ID", () => {
    given(apiKey, Imported(row))
      .when("import", { ...row, hash, revokedAt: 1 })
      .thenRefused("hash_mismatch")
      .thenEvents();
  });
});
