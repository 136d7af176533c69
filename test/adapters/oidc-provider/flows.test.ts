import { hash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { join } from "node:path";
import { oidcAdapter } from "latchlog/oidc-provider";
import * as openid from "openid-client";
import { beforeAll, expect, test } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { grants, type Latch } from "../../../src/index.js";
import type { RunningHost } from "../../../src/server/host.js";
import { jsonLines, startNode } from "../../support/cli.js";
import { deploymentOn } from "../../support/deployment.js";
import { bytesUnder } from "../../support/files.js";
import { startTestNats } from "../../support/nats/servers.js";
import { createHarness, encryptionKey, jwk, outcomeOf, tally } from "./harness.js";
import { clientSecret, redirectUri } from "./provider.mjs";

let nats: NatsNode;
let deployment: ReturnType<typeof deploymentOn>;
let host: RunningHost;
let admin: Latch;
let processes: ReturnType<typeof startNode>[];
let harness: Awaited<ReturnType<typeof createHarness>>;

/**
 * Requests alternate between two provider processes. Their caller has only the grants that the guide lists.
 */
beforeAll(async () => {
  nats = await startTestNats();
  deployment = deploymentOn(nats.url, { layout: { regions: ["enam"] }, snapshotAfterBytes: 1 });
  host = await deployment.host();
  [admin] = await Promise.all([deployment.client(), deployment.js()]);
  const rules = [
    { tenants: ["acme"], actors: ["oidcEntity", "oidcFamily", "oidcRegistration"], commands: ["*"] },
  ];
  await admin.actor(grants, "login").put({ rules }, { until: "everywhere" });
  const connection = { servers: nats.url, namespace: deployment.namespace, caller: "login", tenant: "acme" };
  const start = [
    join(import.meta.dirname, "provider-process.mjs"),
    JSON.stringify({ connection, encryptionKey, jwk }),
  ];
  processes = [startNode(start), startNode(start)];
  const listening = processes.map(({ child }) => once(child.stdout, "data"));
  const failures = processes.map(({ ended }) =>
    ended.then(({ stderr }) => Promise.reject(new Error(stderr))),
  );
  await Promise.race([Promise.all(listening), ...failures]);
  harness = await createHarness(processes.map(({ output }) => jsonLines(output.stdout)[0].port));
});

const times = (count: number, call) => Promise.all(Array.from({ length: count }, call));

test("a code with PKCE gives tokens once, and its replay revokes them", async () => {
  const { redeem } = await harness.browser().authorize();
  const tokens = await redeem();
  expect(await openid.fetchUserInfo(harness.app, tokens.access_token, "ada")).toEqual({ sub: "ada" });
  expect(await openid.tokenIntrospection(harness.app, tokens.access_token)).toMatchObject({
    active: true,
    sub: "ada",
    client_id: "app",
  });
  expect(await outcomeOf(redeem())).toBe("invalid_grant");
  expect(await harness.isActive(tokens.access_token)).toBe(false);
  expect(await outcomeOf(harness.refresh(tokens.refresh_token))).toBe("invalid_grant");
});

test("50 concurrent redemptions of one code yield one token response", async () => {
  const { redeem } = await harness.browser().authorize();
  expect(tally(await times(50, () => outcomeOf(redeem())))).toEqual({ ok: 1, invalid_grant: 49 });
});

test("a refresh token rotates, and the reuse of an old one revokes its successors", async () => {
  const first = await harness.browser().signIn();
  const last = await harness.refresh((await harness.refresh(first.refresh_token)).refresh_token);
  expect([await harness.isActive(first.refresh_token), await harness.isActive(last.refresh_token)]).toEqual([
    false,
    true,
  ]);
  expect(await outcomeOf(harness.refresh(first.refresh_token))).toBe("invalid_grant");
  expect(await outcomeOf(harness.refresh(last.refresh_token))).toBe("invalid_grant");
  expect(await harness.isActive(last.access_token)).toBe(false);
});

test("a device waits for its user, and gets its tokens once", async () => {
  const device = await openid.initiateDeviceAuthorization(harness.app, { scope: "openid" });
  expect(await outcomeOf(harness.poll(device))).toBe("authorization_pending");
  expect((await harness.browser("bob").approve(device.user_code.toLowerCase())).html).toContain("Success");
  const tokens = await harness.poll(device);
  expect([tokens.claims().sub, await harness.isActive(tokens.access_token)]).toEqual(["bob", true]);
  expect(await outcomeOf(harness.poll(device))).toBe("invalid_grant");
});

test("a denied device gets access_denied once, and then invalid_grant", async () => {
  const device = await openid.initiateDeviceAuthorization(harness.app, { scope: "openid" });
  await harness.browser().deny(device.user_code);
  expect(await outcomeOf(harness.poll(device))).toBe("access_denied");
  expect(await outcomeOf(harness.poll(device))).toBe("invalid_grant");
});

test("a client-credentials token is active until it is revoked", async () => {
  const { access_token } = await openid.clientCredentialsGrant(harness.app);
  expect(await harness.isActive(access_token)).toBe(true);
  await openid.tokenRevocation(harness.app, access_token);
  expect(await harness.isActive(access_token)).toBe(false);
});

test("a backchannel request gives its tokens once", async () => {
  const { auth_req_id } = await openid.initiateBackchannelAuthentication(harness.app, {
    scope: "openid",
    login_hint: "cy",
  });
  const poll = () =>
    openid.genericGrantRequest(harness.app, "urn:openid:params:grant-type:ciba", { auth_req_id });
  expect((await poll()).claims().sub).toBe("cy");
  expect(await outcomeOf(poll())).toBe("invalid_grant");
});

test("a pushed request is used once", async () => {
  const ada = harness.browser();
  const { request, redeem } = await ada.authorize({}, { build: openid.buildAuthorizationUrlWithPAR });
  expect(request.searchParams.has("request_uri")).toBe(true);
  expect((await redeem()).claims().sub).toBe("ada");
  const again = await ada.open(request);
  expect(again.url + again.html).toContain("invalid_request_uri");
});

test("revoking a refresh token ends its grant, and no other", async () => {
  const [tokens, others] = [await harness.browser().signIn(), await harness.browser().signIn()];
  await openid.tokenRevocation(harness.app, tokens.refresh_token);
  expect(await outcomeOf(harness.refresh(tokens.refresh_token))).toBe("invalid_grant");
  expect([await harness.isActive(tokens.access_token), await harness.isActive(others.access_token)]).toEqual([
    false,
    true,
  ]);
});

test("revoking an access token ends the grant's tokens, and leaves the consent for new ones", async () => {
  const ada = harness.browser();
  const tokens = await ada.signIn();
  await openid.tokenRevocation(harness.app, tokens.access_token);
  const later = await ada.signIn({ prompt: "none" });
  const all = [tokens.access_token, tokens.refresh_token, later.access_token, later.refresh_token];
  expect(await Promise.all(all.map(harness.isActive))).toEqual([false, false, true, true]);
});

test("signing out ends the session and its tokens, but not offline access", async () => {
  const [ada, bob] = [harness.browser(), harness.browser("bob")];
  const bound = await ada.signIn();
  const offline = await bob.signIn({ scope: "openid offline_access", prompt: "consent" });
  const stolen = ada.copy();
  expect(await stolen.isSignedIn()).toBe(true);
  await Promise.all([ada.signOut(), bob.signOut()]);
  expect([await stolen.isSignedIn(), await harness.isActive(bound.access_token)]).toEqual([false, false]);
  expect(await outcomeOf(harness.refresh(offline.refresh_token))).toBe("ok");
});

test("signing out of one client ends its tokens, but not the session or another client's tokens", async () => {
  const ada = harness.browser();
  const tokens = await ada.signIn();
  const others = await (await ada.authorize({}, { client: await harness.signer() })).redeem();
  await ada.signOutOf("app");
  const active = [await harness.isActive(tokens.access_token), await harness.isActive(others.access_token)];
  expect(active).toEqual([false, true]);
  expect(await outcomeOf(harness.refresh(tokens.refresh_token))).toBe("invalid_grant");
  expect(await harness.isActive((await ada.signIn()).access_token)).toBe(true);
});

/**
 * Sends ten concurrent copies of each request, records their outcomes, and returns the successful response.
 */
function replaying(answers: unknown[]) {
  return async (url, options) => {
    if (url.includes(".well-known")) return harness.send(url, options);
    const responses = await times(10, () => harness.send(url, options));
    const errors = responses.map(async (each) => (await each.clone().json()).error ?? "ok");
    answers.push(tally(await Promise.all(errors)));
    return responses.find(({ ok }) => ok);
  };
}

test("of ten copies of a client assertion, one is accepted", async () => {
  const answers = [];
  await openid.clientCredentialsGrant(await harness.signer(replaying(answers)));
  expect(answers).toEqual([{ ok: 1, invalid_client: 9 }]);
});

test("of ten copies of a DPoP proof one is accepted, and each endpoint refuses the rest with its own error", async () => {
  const answers = [];
  const DPoP = openid.getDPoPHandle(harness.app, await openid.randomDPoPKeyPair());
  const { access_token } = await (await harness.browser().authorize()).redeem({ DPoP });
  const client = await harness.clientOf("app", openid.ClientSecretBasic(clientSecret), replaying(answers));
  await openid.clientCredentialsGrant(client, {}, { DPoP });
  await openid.fetchUserInfo(client, access_token, "ada", { DPoP });
  await openid.buildAuthorizationUrlWithPAR(client, { redirect_uri: redirectUri, scope: "openid" }, { DPoP });
  expect(answers).toEqual([
    { ok: 1, invalid_grant: 9 },
    { ok: 1, invalid_token: 9 },
    { ok: 1, invalid_request: 9 },
  ]);
});

test("a client registers, signs a user in, is updated and is deleted", async () => {
  const initialAccessToken = randomBytes(32).toString("base64url");
  await oidcAdapter(admin, { encryptionKey, tenant: "acme" })("InitialAccessToken").upsert(
    initialAccessToken,
    {
      jti: initialAccessToken,
    },
  );
  const metadata = { redirect_uris: [redirectUri] };
  const made = await harness.manage("POST", "/reg", initialAccessToken, metadata);
  const { client_id, client_secret, registration_client_uri: uri, registration_access_token: first } = made;
  const client = await harness.clientOf(client_id, openid.ClientSecretBasic(client_secret));
  const { redeem } = await harness.browser().authorize({}, { client });
  expect((await redeem()).claims().aud).toBe(client_id);

  const update = { ...metadata, client_id, client_secret, client_name: "New" };
  const { registration_access_token: second } = await harness.manage("PUT", uri, first, update);
  expect(await harness.manage("GET", uri, first)).toMatchObject({ status: 401 });
  expect(await harness.manage("GET", uri, second)).toMatchObject({ client_name: "New" });
  expect(await harness.manage("DELETE", uri, second)).toEqual({ status: 204 });
  expect((await harness.browser().open(openid.buildAuthorizationUrl(client, {}))).html).toContain(
    "invalid_client",
  );
});

test("nothing that the log shows of a token can be used in its place", async () => {
  const { access_token } = await harness.browser().signIn();
  const saved = (await deployment.entriesOf("records")).findLast(({ key }) =>
    key?.startsWith("AccessToken:"),
  );
  const shown = [saved.key, saved.key.split(":")[1], saved.events[0].data.payload.data];
  expect(await Promise.all([access_token, ...shown].map(harness.isActive))).toEqual([
    true,
    false,
    false,
    false,
  ]);
});

// The new host stops when this test ends, so the later tests can only read stored data.
test("issued, used and revoked tokens keep their state across a host's restart", async () => {
  const ada = harness.browser();
  const [live, revoked] = [await ada.signIn(), await harness.browser().signIn()];
  const [unused, used] = [await harness.browser().authorize(), await harness.browser().authorize()];
  const device = await openid.initiateDeviceAuthorization(harness.app, { scope: "openid" });
  await used.redeem();
  await openid.tokenRevocation(harness.app, revoked.refresh_token);
  await host.stop();
  // Sent while no host runs.
  const waiting = outcomeOf(unused.redeem());
  await deployment.host();

  expect([await waiting, await outcomeOf(used.redeem())]).toEqual(["ok", "invalid_grant"]);
  expect(await outcomeOf(harness.refresh(live.refresh_token))).toBe("ok");
  expect(await harness.isActive(revoked.access_token)).toBe(false);
  expect(await ada.isSignedIn()).toBe(true);
  await ada.approve(device.user_code);
  expect(await outcomeOf(harness.poll(device))).toBe("ok");
});

test("the audit log says whose code was used twice, and which grant that ended", async () => {
  const entries = await deployment.entriesOf("records");
  const reuse = entries.find(({ command, error }) => command === "consume" && error?.code === "already_used");
  const family = expect.stringMatching(/^Grant:[0-9a-f]{64}$/);
  expect(reuse).toMatchObject({
    caller: "login",
    tenant: "acme",
    audit: { subject: "ada", metadata: { model: "AuthorizationCode", clientId: "app", family } },
  });
  expect(entries.find(({ error }) => error?.code === "replay").audit).toEqual({
    metadata: { model: "ReplayDetection", clientId: "signer" },
  });
});

test("no stream or snapshot holds a secret from any of the flows above", async () => {
  const calls = processes.flatMap(({ output }) => jsonLines(output.stdout).slice(1));
  // Exclude values that were only looked up, because one test presents text from the log as a token.
  const issued = calls.flatMap(({ method, secrets }) => (method === "upsert" ? secrets : []));
  const secrets = [...new Set(issued), encryptionKey];
  const userCodes = calls.flatMap(({ method, secrets }) => (method === "findByUserCode" ? secrets : []));
  expect(new Set(calls.map(({ model }) => model)).size).toBe(15);
  expect(userCodes).not.toEqual([]);
  expect(secrets).toEqual(expect.arrayContaining(userCodes));

  const stored = bytesUnder(nats.folder);
  // The scan sees both commits and snapshots.
  expect(stored).toMatch(/"key":"AccessToken:[0-9a-f]{64}"/);
  expect(stored).toMatch(/\["AccessToken:[0-9a-f]{64}",\{/);
  const forms = secrets.flatMap((each) => [each, btoa(each), Buffer.from(each).toString("hex")]);
  const hashes = userCodes.flatMap((code) =>
    [code, `DeviceCode:${code}`].map((text) => hash("sha256", text)),
  );
  expect([...forms, ...hashes].filter((form) => stored.includes(form))).toEqual([]);
});
