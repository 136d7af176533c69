import { expect, test } from "vitest";
import { credential } from "../../../src/actors/peers/credential.js";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { credentialIndex, memoryCredentials } from "../../../src/projections/peers/credential-index.js";
import { given, Scenario } from "../../../src/testing/given.js";

const bytes = (length) => Buffer.from(Array.from({ length }, (_, i) => i % 256)).toString("base64");
const blob = { keyVersion: 2, salt: "", iv: bytes(12), data: bytes(authLimits.credentialBytes) };

test("a blob comes back as it was put, until it is replaced or deleted", () => {
  const scenario = new Scenario();
  const get = (options) => scenario.project(credentialIndex, options).get("github");
  const story = scenario
    .of(credential, "github")
    .when("put", blob)
    .when("put", blob)
    .thenAccepted()
    .thenEvents();
  expect(get()).toStrictEqual(blob);
  expect(get({ tenant: "other" })).toBeUndefined();
  expect(() => get({ isFresh: () => false })).toThrow(expect.objectContaining({ code: "stale" }));
  story.when("put", { ...blob, keyVersion: 3 });
  expect(get().keyVersion).toBe(3);
  story.when("delete").thenAccepted({ existed: true }).when("delete").thenAccepted({ existed: false });
  expect(get()).toBeUndefined();
});

test("the in-memory store puts, gets and deletes a blob in the same way", async () => {
  const store = memoryCredentials();
  await store.put("github", blob);
  expect(store.get("github")).toStrictEqual(blob);
  expect([await store.delete("github"), await store.delete("github")]).toEqual([
    { existed: true },
    { existed: false },
  ]);
  expect(store.get("github")).toBeUndefined();
});

test.each([
  ["iv", ""],
  ["salt", "not base64"],
  ["data", bytes(authLimits.credentialBytes + 1)],
])("the actor and the in-memory store both refuse a bad %s", async (field, value) => {
  const bad = { ...blob, [field]: value };
  given(credential)
    .when("put", bad)
    .thenRefused("invalid_input", new RegExp(`data.${field}`));
  await expect(memoryCredentials().put("github", bad)).rejects.toThrow(`credential.${field}`);
});
