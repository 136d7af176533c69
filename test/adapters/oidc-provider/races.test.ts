import { randomBytes } from "node:crypto";
import { oidcAdapter } from "latchlog/oidc-provider";
import type { Provider } from "oidc-provider";
import * as openid from "openid-client";
import { beforeAll, beforeEach, describe, expect, test, vi } from "vitest";
import type { Latch } from "../../../src/index.js";
import type { RunningHost } from "../../../src/server/host.js";
import { deploymentOn } from "../../support/deployment.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { codeOf } from "../../support/samples/oauth.js";
import { createHarness, encryptionKey, jwk, outcomeOf, tally } from "./harness.js";
import { preAuthorized, redirectUri, startProvider, watched } from "./provider.mjs";

let deployment: ReturnType<typeof deploymentOn>;
let host: RunningHost;
let latch: Latch;
let provider: Provider;
let harness: Awaited<ReturnType<typeof createHarness>>;
let intercept: ((model: string, method: string) => unknown) | undefined;

async function serveWith(adapter) {
  const running = await startProvider(adapter, jwk);
  cleanUp(() => running.server.close().closeAllConnections());
  return { provider: running.provider, harness: await createHarness([running.port]) };
}

beforeAll(async () => {
  // Silence the provider's warnings about production settings.
  for (const level of ["info", "warn"] as const) vi.spyOn(console, level).mockImplementation(() => {});
  deployment = deploymentOn((await startTestNats()).url, { layout: { regions: ["enam"] } });
  host = await deployment.host();
  [latch] = await Promise.all([deployment.client(), deployment.js()]);
  const adapter = oidcAdapter(latch, { encryptionKey });
  ({ provider, harness } = await serveWith(watched(adapter, (model, method) => intercept?.(model, method))));
});

beforeEach(() => {
  intercept = undefined;
});

/**
 * Starts `count` requests, and pauses each before the given adapter call. Resolves to a function that resumes
 * them.
 */
async function pauseBefore<T>(call: string, request: () => Promise<T>, count = 1) {
  const waiting: (() => void)[] = [];
  intercept = (model, method) => `${model}.${method}` === call && new Promise<void>((go) => waiting.push(go));
  const requests = Array.from({ length: count }, request);
  await expect.poll(() => waiting.length).toBe(count);
  intercept = undefined;
  return () => {
    for (const go of waiting) go();
    return Promise.all(requests);
  };
}

async function register() {
  const metadata = { redirect_uris: [redirectUri] };
  const made = await harness.manage("POST", "/reg", await new provider.InitialAccessToken().save(), metadata);
  const { client_id, registration_client_uri: uri, registration_access_token: token } = made;
  const update = () => harness.manage("PUT", uri, token, { ...metadata, client_id });
  return { client_id, metadata, update, remove: () => harness.manage("DELETE", uri, token) };
}

describe("when concurrent requests have all read a one-time value as unused", () => {
  test("one of 50 redeems a code, and the others revoke its tokens", async () => {
    const revoked = vi.fn();
    provider.once("grant.revoked", revoked);
    const { redeem } = await harness.browser().authorize();
    const release = await pauseBefore(
      "AuthorizationCode.consume",
      () => redeem().catch((error) => error),
      50,
    );
    const answers = await release();
    expect(tally(answers.map(({ error }) => error ?? "ok"))).toEqual({ ok: 1, invalid_grant: 49 });
    const { access_token, refresh_token } = answers.find(({ error }) => !error);
    expect(await provider.AccessToken.find(access_token)).toBeUndefined();
    expect(await outcomeOf(harness.refresh(refresh_token))).toBe("invalid_grant");
    expect(revoked).toHaveBeenCalledWith(expect.anything(), expect.any(String));
  });

  test("one of five rotates a refresh token, and the grant ends", async () => {
    const tokens = await harness.browser().signIn();
    const release = await pauseBefore(
      "RefreshToken.consume",
      () => outcomeOf(harness.refresh(tokens.refresh_token)),
      5,
    );
    expect(tally(await release())).toEqual({ ok: 1, invalid_grant: 4 });
    expect(await harness.isActive(tokens.access_token)).toBe(false);
  });

  test("the second poll with a device code is refused, and revokes the first's tokens", async () => {
    const device = await openid.initiateDeviceAuthorization(harness.app, { scope: "openid" });
    await harness.browser().approve(device.user_code);
    const release = await pauseBefore("DeviceCode.consume", () => outcomeOf(harness.poll(device)));
    const { access_token } = await harness.poll(device);
    expect([await release(), await harness.isActive(access_token)]).toEqual([["invalid_grant"], false]);
  });

  test("the second poll for a backchannel request is refused, and revokes the first's tokens", async () => {
    const { auth_req_id } = await openid.initiateBackchannelAuthentication(harness.app, {
      scope: "openid",
      login_hint: "cy",
    });
    const poll = () =>
      openid.genericGrantRequest(harness.app, "urn:openid:params:grant-type:ciba", { auth_req_id });
    const release = await pauseBefore("BackchannelAuthenticationRequest.consume", () => outcomeOf(poll()));
    const { access_token } = await poll();
    expect([await release(), await harness.isActive(access_token)]).toEqual([["invalid_grant"], false]);
  });

  test("a pre-authorized code gets one try at its transaction code", async () => {
    const parties = { accountId: "ada", clientId: "app" };
    async function offer() {
      const grantId = await new provider.Grant(parties).save();
      const code = await new provider.PreAuthorizedCode({ ...parties, grantId, txCode: "1234" }).save();
      return (tx_code: string) =>
        outcomeOf(
          openid.genericGrantRequest(harness.app, preAuthorized, { "pre-authorized_code": code, tx_code }),
        );
    }
    const [uncontested, guessed] = [await offer(), await offer()];
    expect([await uncontested("1234"), await uncontested("1234")]).toEqual(["ok", "invalid_grant"]);
    const release = await pauseBefore("PreAuthorizedCode.consume", () => guessed("1234"));
    expect([await guessed("0000"), await release()]).toEqual(["invalid_grant", ["invalid_grant"]]);
  });

  test("one of five rotates a registration token", async () => {
    const release = await pauseBefore("RegistrationAccessToken.destroy", (await register()).update, 5);
    expect(tally((await release()).map(({ error }) => error ?? "ok"))).toEqual({ ok: 1, invalid_token: 4 });
  });

  test("a deletion that a rotation overtakes still deletes the client", async () => {
    const { client_id, update, remove } = await register();
    const release = await pauseBefore("Client.destroy", remove);
    expect((await update()).status).toBe(200);
    expect([await release(), await provider.Client.find(client_id)]).toEqual([[{ status: 204 }], undefined]);
  });

  test("one of five gets a code for a pushed request", async () => {
    const ada = harness.browser();
    await ada.signIn();
    const request = await openid.buildAuthorizationUrlWithPAR(harness.app, {
      redirect_uri: redirectUri,
      scope: "openid",
    });
    const release = await pauseBefore("PushedAuthorizationRequest.consume", () => ada.open(request), 5);
    const errors = (await release()).map(
      ({ url }) => url.searchParams.get("error") ?? url.searchParams.has("code"),
    );
    expect(tally(errors)).toEqual({ true: 1, invalid_request_uri: 4 });
  });
});

describe("a late write does not revive", () => {
  test.each(["refresh_token", "access_token"])(
    "the tokens that ended when the %s was revoked",
    async (kind) => {
      const tokens = await harness.browser().signIn();
      const release = await pauseBefore("RefreshToken.upsert", () => harness.refresh(tokens.refresh_token));
      await openid.tokenRevocation(harness.app, tokens[kind]);
      const [late] = await release();
      expect(await provider.AccessToken.find(late.access_token)).toBeUndefined();
      expect(await provider.RefreshToken.find(late.refresh_token)).toBeUndefined();
    },
  );

  test("a revoked grant", async () => {
    const tokens = await harness.browser().signIn();
    const grant = await provider.Grant.find((await provider.AccessToken.find(tokens.access_token)).grantId);
    await openid.tokenRevocation(harness.app, tokens.refresh_token);
    expect(await provider.Grant.find(await grant.save())).toBeUndefined();
  });

  test("a consumed code", async () => {
    const { url, redeem } = await harness.browser().authorize();
    const code = await provider.AuthorizationCode.find(url.searchParams.get("code"));
    await redeem();
    await code.save();
    expect(await outcomeOf(redeem())).toBe("invalid_grant");
  });

  test("a session whose user has signed out", async () => {
    const ada = harness.browser();
    await ada.signIn();
    const tab = ada.copy();
    const release = await pauseBefore("Session.upsert", () => tab.isSignedIn());
    await ada.signOut();
    await release();
    expect(await tab.isSignedIn()).toBe(false);
  });

  // A consent ends by destroying the session's ID and saving the session under a new one.
  test("a signed-out session under a new ID", async () => {
    const ada = harness.browser();
    await ada.signIn();
    const tab = ada.copy();
    const release = await pauseBefore("Session.destroy", () => tab.authorize({ prompt: "consent" }));
    await ada.signOut();
    await release();
    expect(await tab.isSignedIn()).toBe(false);
  });

  test("a deleted client", async () => {
    const { client_id, metadata, update, remove } = await register();
    const release = await pauseBefore("Client.upsert", update);
    await remove();
    expect(await release()).toMatchObject([{ status: 401, error: "invalid_token" }]);
    expect(await provider.Client.find(client_id)).toBeUndefined();
    // An administrator may use the ID again.
    await provider.Client.adapter.upsert(client_id, { ...metadata, client_id, client_secret: "new" });
    expect(await provider.Client.find(client_id)).toMatchObject({ clientSecret: "new" });
  });
});

test("a sign-out that races with a change of session ID still ends the session", async () => {
  const ada = harness.browser();
  await ada.signIn({ scope: "openid offline_access", prompt: "consent" });
  const tab = ada.copy();
  const release = await pauseBefore("Session.destroy", () => ada.signOut());
  await tab.authorize({ prompt: "consent" });
  expect(await tab.isSignedIn()).toBe(true);
  await release();
  expect(await tab.isSignedIn()).toBe(false);
});

test("two tabs that renew a session's ID at once both stay signed in", async () => {
  const ada = harness.browser();
  await ada.signIn();
  const tab = ada.copy();
  const release = await pauseBefore("Session.destroy", () => tab.authorize({ prompt: "consent" }));
  await ada.authorize({ prompt: "consent" });
  const [{ redeem }] = await release();
  expect([await outcomeOf(redeem()), await ada.isSignedIn(), await tab.isSignedIn()]).toEqual([
    "ok",
    true,
    true,
  ]);
});

test("the application can give a session a new ID outside a request", async () => {
  const session = new provider.Session({ accountId: "ada" });
  const first = await session.save(60);
  session.resetIdentifier();
  await session.save(60);
  await session.save(60);
  expect(await provider.Session.find(first)).toBeUndefined();
  expect(await provider.Session.findByUid(session.uid)).toMatchObject({ jti: session.jti });
});

describe("the adapter", () => {
  const devices = (options) => oidcAdapter(latch, { encryptionKey, ...options })("DeviceCode");

  test("reads data encrypted with a previous key, and fails without that key", async () => {
    const payload = { jti: "old", userCode: "BCDFGHJK" };
    await devices({}).upsert("old", payload, 60);
    const next = { encryptionKey: randomBytes(32) };
    const rotated = devices({ ...next, previousEncryptionKeys: [encryptionKey] });
    expect(await rotated.findByUserCode("BCDFGHJK")).toEqual(payload);
    expect(await codeOf(devices(next).find("old"))).toBe("encryption_key_missing");
    await rotated.upsert("old", payload, 60);
    expect(await devices(next).findByUserCode("BCDFGHJK")).toEqual(payload);
  });

  test("never gives two devices the same user code, and isolates tenants", async () => {
    await devices({}).upsert("first", { jti: "first", userCode: "ZZZZ" }, 60);
    const second = (options) => outcomeOf(devices(options).upsert("second", { userCode: "ZZZZ" }, 60));
    expect([await second({}), await second({ tenant: "other" })]).toEqual(["temporarily_unavailable", "ok"]);
    expect(await devices({}).findByUserCode("ZZZZ")).toMatchObject({ jti: "first" });
    expect(await devices({ tenant: "other" }).find("first")).toBeUndefined();
  });

  test.each([-5, 0.5, 1e15, Number.NaN, undefined])(
    "accepts a TTL of %s seconds, and any account or client ID",
    async (ttlSeconds) => {
      const payload = { accountId: "😀".repeat(200).slice(1), clientId: "" };
      await devices({}).upsert(`life ${ttlSeconds}`, payload, ttlSeconds);
      expect(await devices({}).find(`life ${ttlSeconds}`)).toEqual(payload);
    },
  );

  test.each([undefined, {}, { encryptionKey: "short" }])("does not start with the options %j", (options) => {
    expect(() => oidcAdapter(latch, options)).toThrow(/^encryptionKey: .*openssl rand/);
  });

  test.each([
    [{ tennant: "acme" }, /^unknown field "tennant"$/],
    [{ tenant: "" }, /^tenant: /],
    [{ timeoutMs: 0 }, /^timeoutMs: /],
    [{ previousEncryptionKeys: "a secret" }, /^previousEncryptionKeys: (?!.*secret)/],
  ])("does not start with %j and a valid key", (options, message) => {
    expect(() => devices(options)).toThrow(message);
  });

  // The provider does this itself in 9.0, when a device that was denied polls again.
  test("ignores a revoke or destroy that has no ID", async () => {
    await expect(devices({}).revokeByGrantId(undefined)).resolves.toBeUndefined();
    await expect(provider.Grant.adapter.destroy(undefined)).resolves.toBeUndefined();
  });

  test.each([undefined, null, 0])(
    "never expires a client that is saved with a TTL of %s",
    async (ttlSeconds) => {
      const client_id = `seeded ${ttlSeconds}`;
      await provider.Client.adapter.upsert(client_id, { client_id }, ttlSeconds);
      const { data } = (await deployment.entriesOf("records")).at(-1).events[0];
      expect([data.clientId, data.expiresAt]).toEqual([client_id, undefined]);
    },
  );
});

test("with no host, nothing is granted and no revocation is reported as successful", async () => {
  const { redeem, url } = await harness.browser().authorize();
  const tokens = await harness.browser().signIn();
  const shortTimeout = await serveWith(oidcAdapter(latch, { encryptionKey, timeoutMs: 200 }));
  const serverErrors = [];
  shortTimeout.provider.on("server_error", (_, error) => serverErrors.push(error.name));
  await host.stop();
  const { app } = shortTimeout.harness;
  const calls = [
    openid.genericGrantRequest(app, "authorization_code", { code: url.searchParams.get("code") }),
    openid.refreshTokenGrant(app, tokens.refresh_token),
    openid.fetchUserInfo(app, tokens.access_token, "ada"),
    openid.tokenIntrospection(app, tokens.access_token),
    openid.tokenRevocation(app, tokens.access_token),
    openid.clientCredentialsGrant(await shortTimeout.harness.signer()),
  ];
  expect(await Promise.all(calls.map(outcomeOf))).toEqual(calls.map(() => 500));
  expect(serverErrors).toEqual(calls.map(() => "LatchlogError"));
  await deployment.host();
  expect(await outcomeOf(redeem())).toBe("ok");
});
