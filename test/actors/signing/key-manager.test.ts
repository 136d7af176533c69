import { hash } from "node:crypto";
import { createLocalJWKSet, createRemoteJWKSet, customFetch, decodeProtectedHeader, jwtVerify } from "jose";
import { expect, onTestFinished, test, vi } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { keyManagerEvents } from "../../../src/events/signing/key-manager.js";
import { jwksIndex, keyManager } from "../../../src/index.js";
import { given, Scenario } from "../../../src/testing/index.js";

const minuteMs = 60_000;
const hourMs = 60 * minuteMs;
const dayMs = 24 * hourMs;
const claims = { iss: "https://id.example", sub: "ada", role: "treasurer" };

async function started(settings = {}) {
  const scenario = new Scenario();
  const keys = await scenario.of(keyManager).whenAsync("ensure", { algorithm: "ES256", ...settings });
  const signedAt = new Date(scenario.now);
  const { jwt } = (await scenario.of(keyManager).whenAsync("sign", { claims })).result;
  const jwks = () => scenario.project(jwksIndex).jwks();
  // Verify at the signing time, so that the result depends on the key and not on the token's expiry.
  const verdict = () =>
    jwtVerify(jwt, createLocalJWKSet(jwks()), { currentDate: signedAt }).then(
      ({ payload }) => payload.sub,
      ({ code }) => code,
    );
  const types = () => scenario.entries.flatMap(({ events }) => events.map(({ type }) => type));
  const sign = async (more = {}) =>
    (await scenario.of(keyManager).whenAsync("sign", { claims, ...more })).result;
  return { scenario, keys, jwt, jwks, verdict, types, sign };
}

test.each(["RS256", "ES256", "EdDSA"])(
  "%s: a JWT verifies to the end of the overlap, and no longer",
  async (algorithm) => {
    const { scenario, keys, jwt, jwks, verdict, types } = await started({ algorithm });
    expect(decodeProtectedHeader(jwt)).toEqual({ alg: algorithm, kid: keys.result.kid, typ: "JWT" });
    await keys.whenAsync("rotate");
    expect(jwks().keys.map(({ alg }) => alg)).toEqual([algorithm, algorithm]);
    const outdatedIndex = scenario.after(hourMs + dayMs - 1).project(jwksIndex);
    expect(await verdict()).toBe("ada");
    scenario.after(1);
    expect(await verdict()).toBe("ERR_JWKS_NO_MATCHING_KEY");
    expect(types()).toEqual(["Created", "Rotated", "Retired"]);
    // The key leaves the JWKS even if no host commits `Retired`.
    expect(outdatedIndex.jwks().keys).toHaveLength(1);
  },
);

test("an emergency rotation revokes the active key and those that overlap", async () => {
  const { keys, jwks, verdict, types } = await started();
  await keys.whenAsync("rotate");
  const { kid } = (await keys.whenAsync("rotate", { emergency: true, algorithm: "EdDSA" })).result;
  expect(await verdict()).toBe("ERR_JWKS_NO_MATCHING_KEY");
  expect(jwks().keys).toMatchObject([{ kid, alg: "EdDSA" }]);
  expect(types().slice(2)).toEqual(["Rotated", "Revoked", "Revoked"]);
});

test.each([
  ["a manual rotation", {}, (keys) => keys.whenAsync("rotate", { algorithm: "EdDSA" })],
  ["a manual rotation with a short overlap", { overlapSeconds: 120 }, (keys) => keys.whenAsync("rotate")],
  ["two manual rotations", {}, async (keys) => (await keys.whenAsync("rotate")).whenAsync("rotate")],
  ["a scheduled rotation", { overlapSeconds: 3600, rotateEverySeconds: 3600 }, () => {}],
])("a remote JWKS behind an HTTP cache verifies every fresh token during %s", async (_, settings, rotate) => {
  const { scenario, keys, jwks, sign } = await started(settings);
  // jose times its cooldown and its cache with `Date.now`.
  const clock = vi.spyOn(Date, "now").mockImplementation(() => scenario.now);
  onTestFinished(() => clock.mockRestore());
  let cached = { jwks: undefined, expiresAt: 0 };
  const remote = createRemoteJWKSet(new URL("https://id.example/jwks"), {
    async [customFetch]() {
      if (scenario.now >= cached.expiresAt) cached = { jwks: jwks(), expiresAt: scenario.now + 7 * minuteMs };
      return Response.json(cached.jwks);
    },
  });
  const signers = new Set();
  for (let minute = 0; minute < 65; minute++) {
    const { protectedHeader } = await jwtVerify((await sign()).jwt, remote, {
      currentDate: new Date(scenario.now),
    });
    signers.add(protectedHeader.kid);
    if (minute === 0) await rotate(keys);
    await keys.afterAsync(minuteMs);
  }
  expect(signers.size).toBe(2);
});

test.each([
  [{}, hourMs],
  [{ overlapSeconds: 60 }, 10 * minuteMs],
  [{ overlapSeconds: 600, delaySeconds: 7200 }, 2 * hourMs],
])("a key from a rotation with %j is published at once, and signs after %i ms", async (rotation, delayMs) => {
  const { scenario, keys, jwks, sign } = await started();
  const old = keys.result.kid;
  const { kid, activatesAt } = (await keys.whenAsync("rotate", rotation)).result;
  expect(activatesAt).toBe(scenario.now + delayMs);
  expect(jwks().keys).toMatchObject([{ kid }, { kid: old }]);
  scenario.after(delayMs - 1);
  const last = await sign({ ttlSeconds: rotation.overlapSeconds ?? 86_400 });
  expect(last.kid).toBe(old);
  (await keys.whenAsync("ensure")).thenAccepted({ kid: old });
  scenario.after(1);
  expect((await sign()).kid).toBe(kid);
  keys.when("get").thenAccepted({ activeKid: kid });
  scenario.after(last.expiresAt - scenario.now);
  expect(jwks().keys).toMatchObject([{ kid }, { kid: old }]);
});

test.each([{ emergency: true }, { delaySeconds: 0 }])(
  "a key from a rotation with %j signs at once, and a key that was waiting never does",
  async (rotation) => {
    const { scenario, keys, sign } = await started();
    await keys.whenAsync("rotate");
    const { kid } = (await keys.whenAsync("rotate", rotation)).result;
    expect((await sign()).kid).toBe(kid);
    scenario.after(hourMs);
    expect((await sign()).kid).toBe(kid);
  },
);

test("an emergency rotation cannot be delayed", async () => {
  const rotated = await given(keyManager).whenAsync("rotate", { emergency: true, delaySeconds: 60 });
  rotated.thenRefused("invalid_input", /delaySeconds.*emergency/);
});

test("a token that would outlive the active key is signed with a newer one", async () => {
  const { keys, sign } = await started();
  const old = keys.result.kid;
  const { kid } = (await keys.whenAsync("rotate", { overlapSeconds: 60 })).result;
  await keys.whenAsync("rotate", { overlapSeconds: 3600 });
  expect([(await sign({ ttlSeconds: 660 })).kid, (await sign({ ttlSeconds: 661 })).kid]).toEqual([old, kid]);
});

test("a stored rotation whose overlap began at once has no delay", async () => {
  const { scenario, keys } = await started();
  const { publicKey, privateKey } = (await started()).keys.state.active;
  const schedule = { overlapSeconds: 60, rotateEverySeconds: null, overlapEndsAt: scenario.now + minuteMs };
  keys.given(keyManagerEvents.Rotated({ publicKey, privateKey, ...schedule }));
  expect(keys.state.active).toStrictEqual({ publicKey, privateKey, createdAt: scenario.now });
  keys.when("get").thenAccepted({ activeKid: publicKey.kid });
});

test("keys rotate by themselves every 90 days with a day's notice, until that is turned off", async () => {
  const { scenario, keys, types } = await started();
  const rotatesAt = scenario.now + 90 * dayMs;
  keys.when("get").thenAccepted({ rotatesAt });
  await keys.afterAsync(89 * dayMs - 1);
  expect(types()).toEqual(["Created"]);
  await keys.afterAsync(1);
  expect(types()).toEqual(["Created", "Rotated"]);
  expect(keys.when("get").result.keys[0].activatesAt).toBe(rotatesAt);
  await keys.afterAsync(90 * dayMs);
  expect(types()).toEqual(["Created", "Rotated", "Retired", "Rotated"]);
  await (await keys.whenAsync("rotate", { rotateEverySeconds: null })).afterAsync(999 * dayMs);
  expect(types().slice(4)).toEqual(["Rotated", "Retired", "Retired"]);
});

test("a signature's audit entry has the claims' digest, but not the token or its other claims", async () => {
  const { scenario, jwt } = await started();
  const [, payload, signature] = jwt.split(".");
  const payloadSha256 = hash("sha256", Buffer.from(payload, "base64url"));
  const audit = { issuer: claims.iss, subject: "ada", metadata: { payloadSha256 } };
  expect(scenario.entries.at(-1)).toMatchObject({ command: "sign", audit });
  for (const secret of [signature, payload, "treasurer"]) {
    expect(JSON.stringify(scenario.entries)).not.toContain(secret);
  }
});

test("a read returns only public keys", async () => {
  const { keys, jwks } = await started({ algorithm: "RS256" });
  expect(Object.keys(jwks().keys[0]).sort()).toEqual(["alg", "e", "kid", "kty", "n", "use"]);
  expect(keys.when("get").result.keys).toEqual([
    { publicKey: jwks().keys[0], createdAt: expect.any(Number) },
  ]);
});

test("two concurrent ensure commands return the same key, and the spare key is discarded", async () => {
  const scenario = new Scenario();
  const ensure = () => scenario.of(keyManager).whenAsync("ensure", { algorithm: "EdDSA" });
  const stories = [...(await Promise.all([ensure(), ensure()])), await ensure()];
  expect(new Set(stories.map(({ result }) => result.kid)).size).toBe(1);
  expect(scenario.entries.map(({ events }) => events[0]?.type)).toEqual(["Created", "Discarded", undefined]);
});

test("an invalid signing request is refused with its cause", async () => {
  (await given(keyManager).whenAsync("sign", { claims })).thenRefused("not_found", /ensure/);
  const { keys } = await started();
  (await keys.whenAsync("sign", { claims, ttlSeconds: 86_400 })).thenAccepted();
  (await keys.whenAsync("sign", { claims, ttlSeconds: 86_401 })).thenRefused("ttl_too_long");
  (await keys.whenAsync("sign", { claims: { exp: 1 } })).thenRefused(
    "invalid_input",
    /claims.exp.*ttlSeconds/,
  );
  (await keys.whenAsync("rotateOnSchedule", { algorithm: "ES256" })).thenRefused("unknown_command");
});

test("overlapping keys are limited, except in an emergency rotation, and a refused key is discarded", async () => {
  const { keys, jwks, types } = await started();
  (await keys.whenAsync("rotate", { rotateEverySeconds: 60 })).thenRefused("invalid_schedule");
  for (let i = 0; i < authLimits.overlappingKeys; i++) (await keys.whenAsync("rotate")).thenAccepted();
  (await keys.whenAsync("rotate")).thenRefused("too_many_rotations");
  expect(types().filter((type) => type === "Discarded")).toHaveLength(2);
  (await keys.whenAsync("rotate", { emergency: true })).thenAccepted();
  expect(jwks().keys).toHaveLength(1);
});

test("the JWKS can start from a snapshot, is separate for each tenant, and is not served when stale", async () => {
  const { scenario, keys, jwks } = await started();
  const from = scenario.snapshot();
  const behind = scenario.project(jwksIndex);
  const { kid } = (await keys.whenAsync("rotate")).result;
  expect(scenario.project(jwksIndex, { from }).jwks()).toEqual(jwks());
  expect(await behind.keyFor({ kid })).toEqual(jwks().keys[0]);
  await expect(behind.keyFor({})).rejects.toMatchObject({ code: "unknown_key" });
  expect(scenario.project(jwksIndex, { allTenants: true }).jwks({ tenant: "other" })).toEqual({ keys: [] });
  expect(() => scenario.project(jwksIndex, { isFresh: () => false }).jwks()).toThrow(/out of touch/);
});
