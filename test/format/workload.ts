// Commands that together produce every event of every built-in actor, and leave each actor with some state.
// When you add an event, add commands that produce it here, and then write a new fixture.

import { hash } from "node:crypto";
import { promisify } from "node:util";
import { expect } from "vitest";
import { usageBucketOf } from "../../src/actors/api-keys/key-usage.js";
import { authLimits } from "../../src/actors/shared/limits.js";
import { rateLimitStore } from "../../src/adapters/express-rate-limit.js";
import { sessionStore } from "../../src/adapters/express-session.js";
import { oidcAdapter } from "../../src/adapters/oidc-provider/index.js";
import { type Latch, LatchlogError, readyFamilies } from "../../src/index.js";
import { lowerLimit } from "../support/limits.js";
import { startIssuer } from "../support/samples/issuer.js";
import { pkce } from "../support/samples/oauth.js";
import { pgpKey } from "../support/samples/openpgp.js";
import { answering, startReceiver } from "../support/samples/receiver.js";
import { encryptionKey, limiterOptions } from "./fixture.js";

const dayMs = 86_400_000;
const [userId, clientId, scopes, data] = ["ada", "app", ["openid"], { note: "é \u{1f511}" }];
const refusedAs = (code: string, call: Promise<unknown>) => expect(call).rejects.toMatchObject({ code });

/** `send("apiKey.disable", id)` returns the result, and throws on a refusal. */
function senderOf(latch: Latch) {
  return async (name: string, key?: string, input: object = {}) => {
    const [actor, command] = name.split(".");
    const reply = await latch.send({ actor, key, command, data: input }, { lane: "direct" });
    if (!reply.ok) throw new LatchlogError(reply.error.code, `${name}: ${reply.error.message}`);
    return reply.result;
  };
}

/** Writes state in a group with limited retention. After trimming, only the compaction snapshot holds it. */
export async function writeStateToCompact(latch: Latch) {
  const use = { id: "old", at: Date.now() - 1000 };
  const hits = { limit: 10, by: 7, windowSeconds: 31 * 86_400 };
  const replies = [
    await latch.send({ actor: "rateWindow", key: "monthly", command: "increment", data: hits }),
    await latch.send({
      actor: "keyUsage",
      key: usageBucketOf(use.id),
      command: "record",
      data: { uses: [use] },
    }),
  ];
  return { use, positions: replies.map(({ position }) => position) };
}

export async function produceEveryEvent(latch: Latch) {
  const before = await latch.oauth.refreshTokens.issue({ userId, clientId, scopes });
  await sharding(latch);
  const hooks = await webhooks(latch);
  const parts = await Promise.all(
    [access, limiters, signing, oauth, polledGrants, sessions, adapters, others].map((part) => part(latch)),
  );
  return Object.assign({ refreshTokenOfGeneration1: before.refreshToken }, hooks, ...parts);
}

/** Leaves generation 1 in use, with a jti that only a lookup in that generation finds. */
async function sharding(latch: Latch) {
  const send = senderOf(latch);
  await send("dpopJti.record", undefined, { clientId, jti: "before", ttlSeconds: 3600 });
  const group = { totalShards: 6, description: "fewer", salts: { busy: "salt" } };
  await send("sharding.migrate", undefined, { groups: { "client-based": group } });
  await send("sharding.migrate", undefined, {
    baseRegions: { apac: 10, enam: 30, weur: 60 },
    previousGenerations: [
      { generation: 0, totalShards: 4 },
      { generation: 1, validUntil: null },
    ],
  });
  await send("sharding.retire", undefined, { generation: 2 });
  await send("sharding.settle");
}

async function webhooks(latch: Latch) {
  const defaultBacklog = authLimits.webhookBacklog;
  lowerLimit("webhookBacklog", 1);
  const held = [];
  const receiver = await startReceiver((response) => held.push(response));
  const { url } = receiver;
  const statuses = async () => (await latch.webhooks.deliveries("billing")).items.map(({ status }) => status);
  await latch.webhooks.register("gone", { url, types: ["none"] });
  await latch.webhooks.remove("gone");
  await latch.webhooks.register("billing", { url, types: ["identity.*"] });
  await latch.webhooks.update("billing", { retrySeconds: [] });
  const webhookSecret = `whsec_${Buffer.from("a test secret, for no endpoint").toString("base64")}`;
  await latch.webhooks.rotate("billing", { secret: webhookSecret });
  // The second event finds the backlog full, and is backfilled from the log later.
  const revoke = (subject: string) => latch.revocations.publish("crm", { type: "identity.revoked", subject });
  await Promise.all([revoke("first"), revoke("second")]);
  await expect.poll(async () => held.length === 1 && (await latch.webhooks.get("billing")).behind).toBe(true);
  // Restore the limit before a delivery ends. It decides how long deliveries are kept, and a replay uses the default.
  lowerLimit("webhookBacklog", defaultBacklog);
  receiver.answer = answering(200);
  answering(500)(held[0]);
  await expect.poll(statuses).toEqual(["delivered", "abandoned"]);
  await latch.webhooks.resend("billing");
  await expect.poll(statuses).toEqual(["delivered", "delivered"]);
  await latch.permissions.publish({ type: "grant", subject: userId, resource: "doc:1", relation: "owner" });
  for await (const { cursor } of latch.revocations.watch({ namespace: "crm", after: 0 })) {
    return { webhookSecret, cursorAfterFirst: cursor };
  }
  throw new Error("the feed ended");
}

async function access(latch: Latch) {
  const send = senderOf(latch);
  const { apiKeys, sessionTokens, subjects } = latch;
  const live = await apiKeys.create({
    name: "live",
    scopes: ["jobs:read"],
    owner: userId,
    secretPrefix: "test_",
  });
  const old = await apiKeys.create({ name: "old", scopes, tags: ["ci"], secretPrefix: "test_" });
  await apiKeys.update(old.id, { rateLimitPerMinute: 60, tags: null });
  await apiKeys.disable(old.id);
  await apiKeys.enable(old.id);
  await apiKeys.rotate(old.id, { secretPrefix: "test_" });
  await apiKeys.revoke(old.id);
  await send("apiKey.import", "imported", { hash: hash("sha256", "test"), name: "", scopes, revokedAt: 1 });
  await subjects.freeze(userId, { reason: "a mistake" });
  await subjects.unfreeze(userId);
  await subjects.freeze("mallory");
  await sessionTokens.revoke((await sessionTokens.mint(live.secret)).id);
  const token = await sessionTokens.mint(live.secret, { scopes: ["jobs:read"] });
  for (const key of ["kept", "gone"]) {
    await send("peer.put", key, { tokenHash: hash("sha256", key), resources: { queue: ["a"] } });
    await send("credential.put", key, { keyVersion: 1, salt: "", iv: "aXY=", data: "ZGF0YQ==" });
    await send("grants.put", key, { rules: [{ tenants: ["*"], actors: ["version"], commands: ["*"] }] });
  }
  await send("peer.update", "kept", { displayName: "Kept" });
  for (const name of ["peer.remove", "credential.delete", "grants.remove"]) await send(name, "gone");
  return { apiKey: live.secret, revokedApiKey: old.secret, sessionToken: token.secret };
}

async function limiters(latch: Latch) {
  const send = senderOf(latch);
  await send("keyUsage.record", usageBucketOf("new"), { uses: [{ id: "new", at: Date.now() }] });
  for (const key of ["kept", "gone"]) {
    await send("tokenBucket.take", key, { cost: 50, refillPerMinute: 0.5 });
    await send("rateWindow.increment", key, { limit: 5, by: 2, sliding: true, windowSeconds: 3600 });
  }
  await send("rateWindow.decrement", "kept");
  for (const name of ["tokenBucket.reset", "rateWindow.reset"]) await send(name, "gone");
}

async function signing(latch: Latch) {
  const send = senderOf(latch);
  const algorithm = "EdDSA";
  const impossible = { algorithm, overlapSeconds: 2, rotateEverySeconds: 1 };
  await refusedAs("invalid_schedule", send("keyManager.ensure", undefined, impossible));
  await send("keyManager.ensure", undefined, { algorithm });
  await send("keyManager.rotate", undefined, { emergency: true });
  await send("keyManager.rotate", undefined, { overlapSeconds: 1, delaySeconds: 0 });
  await send("keyManager.rotate", undefined, { overlapSeconds: 86_400 });
  const { jwt } = await send("keyManager.sign", undefined, { claims: { sub: userId } });

  const [issuer, key] = [await startIssuer(), await pgpKey({ userIDs: [{ name: "Test key" }] })];
  for (const _ of ["stored", "replaced"])
    await send("signingKey.store", undefined, { armoredPrivateKey: key.privateKey });
  await send("trust.add", "kept", issuer.terms());
  await send("trust.add", "gone", issuer.terms({ audience: "another" }));
  await send("trust.remove", "gone");
  await send("signingKey.sign", key.keyId, { token: await issuer.token(), payload: "dGVzdA==" });
  return { jwt };
}

async function oauth(latch: Latch) {
  const send = senderOf(latch);
  const { codes, refreshTokens, par, credentialOffers, vpRequests } = latch.oauth;
  const redirectUri = "https://app.example/back";
  const grant = { userId, clientId, scopes, redirectUri, codeChallenge: pkce.codeChallenge, data };
  await send("authCode.revoke", (await codes.issue(grant)).id, { reason: "unwanted" });
  const redemption = {
    clientId,
    redirectUri,
    codeVerifier: pkce.codeVerifier,
    refresh: { graceSeconds: 60 },
  };
  const first = await codes.redeem((await codes.issue(grant)).code, redemption);
  await refreshTokens.rotate(first.refreshToken, { clientId });
  const { refreshToken } = await refreshTokens.rotate(first.refreshToken, { clientId });
  await send("refreshToken.revoke", (await refreshTokens.issue({ userId, clientId, scopes })).familyId);
  await par.consume((await par.push({ clientId, parameters: { state: "s" } })).requestUri, { clientId });
  await send("dpopJti.record", undefined, { clientId: "busy", jti: "salted", ttlSeconds: 3600 });
  await latch.oauth.revokeTokens([{ jti: "stolen", expiresAt: Date.now() + dayMs, reason: "leak" }]);

  const offer = () =>
    credentialOffers.create({ userId, configurationIds: ["badge"], txCode: "1234", maxAttempts: 1 });
  await credentialOffers.claim((await offer()).preAuthorizedCode, { txCode: "1234" });
  await refusedAs(
    "invalid_grant",
    credentialOffers.claim((await offer()).preAuthorizedCode, { txCode: "0000" }),
  );
  await send("credentialOffer.revoke", (await offer()).id);
  for (const verdict of ["vpRequest.verify", "vpRequest.fail"]) {
    const { id, nonce } = await vpRequests.open({ clientId, data });
    await vpRequests.receive(nonce);
    await send(verdict, id);
  }
  return { refreshToken };
}

async function polledGrants(latch: Latch) {
  const send = senderOf(latch);
  const { devices, ciba } = latch.oauth;
  const flows = [
    { actor: "deviceCode", calls: devices, token: "deviceCode", request: { clientId, scopes } },
    { actor: "ciba", calls: ciba, token: "authReqId", request: { clientId, scopes, loginHint: userId } },
  ];
  for (const { actor, calls, token, request } of flows) {
    const asked = await calls.request({ ...request, intervalSeconds: 60 });
    const poll = () => calls.poll(asked[token], { clientId });
    await refusedAs("authorization_pending", poll());
    await refusedAs("slow_down", poll());
    await send(`${actor}.approve`, asked.id, { userId, data });
    await poll();
    await send(`${actor}.deny`, (await calls.request(request)).id, { reason: "not me" });
  }
  return { userCode: (await devices.request({ clientId, scopes })).userCode };
}

async function sessions(latch: Latch) {
  const send = senderOf(latch);
  const { token } = await latch.sessions.create({ userId, data, maxAgeSeconds: 86_400 });
  await latch.sessions.merge(token, { theme: "dark" });
  await latch.sessions.extend(token, { ttlSeconds: 7200 });
  await latch.sessions.create({ userId: "bob" });
  await latch.sessions.signOut({ userId: "bob" });

  const code = { type: "email", value: "123456" };
  const issue = async () =>
    (await send("challenge.issue", undefined, { ...code, maxAttempts: 1, ttlSeconds: 3600 })).id;
  await send("challenge.consume", await issue(), code);
  await expect(send("challenge.consume", await issue(), { ...code, value: "0" })).rejects.toThrow();

  return { session: token, challenge: { key: await issue(), data: code } };
}

/** Goes through the adapters, because they hash the keys and encrypt the values. */
async function adapters(latch: Latch) {
  const store = sessionStore(latch);
  const [set, touch, destroy] = [store.set, store.touch, store.destroy].map((call) =>
    promisify(call.bind(store)),
  );
  const webSessionId = "a-test-session-which-is-kept";
  for (const id of [webSessionId, "a-test-session-which-is-gone"]) await set(id, { cookie: {}, userId });
  await touch(webSessionId, { cookie: { expires: new Date(Date.now() + 2 * dayMs) } });
  await destroy("a-test-session-which-is-gone");

  const limiter = rateLimitStore(latch, limiterOptions);
  limiter.init({ limit: 5, windowMs: dayMs });
  await limiter.increment("192.0.2.1");

  const adapterOf = oidcAdapter(latch, { encryptionKey });
  const [clients, codes, grants] = ["Client", "DeviceCode", "Grant"].map(adapterOf);
  for (const id of ["kept", "gone"]) {
    await clients.upsert(id, { client_id: id, client_secret: "a test secret" });
    await grants.upsert(id, { accountId: userId, clientId }, 3600);
    await codes.upsert(id, { grantId: id, userCode: id.toUpperCase(), clientId }, 3600);
  }
  await codes.consume("gone");
  await codes.revokeByGrantId("gone");
  for (const adapter of [clients, grants]) await adapter.destroy("gone");
  return { webSessionId };
}

async function others(latch: Latch) {
  const send = senderOf(latch);
  const saml = { issuer: "https://idp.example", id: "_1" };
  await send("samlRequest.open", undefined, saml);
  await send("samlRequest.consume", undefined, saml);
  await send("samlAssertion.record", undefined, saml);
  await send("version.register", undefined, { service: "api", version: "1.0.0" });
  const request = {
    id: "once",
    actor: "version",
    command: "next",
    remember: "24h",
    correlationId: "fixture",
  };
  const records = latch.records({ encryptionKey });
  await records.put(readyFamilies.mfa_secrets, userId, { seed: "a test seed" });
  await records.put(readyFamilies.oauth_links, ["github", 42], {
    at: new Date(0),
    bytes: Buffer.from("b"),
    big: 1n,
  });
  await records.put(readyFamilies.identities, "gone", {});
  await records.delete(readyFamilies.identities, "gone");
  return { saml, remembered: { request, reply: await latch.send(request) } };
}
