import { beforeAll, expect, test } from "vitest";
import { carryOutSignOut, signOut } from "../../../src/actors/sessions/sign-out.js";
import { ciba, refreshToken, session, sessionIndex, sharding } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats } from "../../support/nats/servers.js";
import { authorization, codeOf, grant, redemption } from "../../support/samples/oauth.js";

let url: string;
let latch: Awaited<ReturnType<ReturnType<typeof deploymentOn>["client"]>>;
beforeAll(async () => {
  url = (await startTestNats()).url;
  const deployment = deploymentOn(url);
  await deployment.host();
  await deployment.host();
  latch = await deployment.client();
});

/**
 * Creates one of each credential that a sign-out ends. Returns a function that lists those that still work.
 */
async function signIn(userId: string, clientId = "app") {
  const { sessions, oauth } = latch;
  const { token } = await sessions.create({ userId });
  const { code } = await oauth.codes.issue({ ...authorization, userId, clientId });
  const family = await oauth.refreshTokens.issue({ ...grant, userId, clientId });
  const device = await oauth.devices.request({ clientId, scopes: [] });
  await oauth.devices.approve({ userCode: device.userCode, typedBy: userId }, { userId });
  const backchannel = await oauth.ciba.request({ clientId, scopes: [], loginHint: userId });
  await latch.actor(ciba, backchannel.id).approve({ userId });
  return async () => {
    const outcomes = {
      session: (await sessions.verify(token)) ? "ok" : "ended",
      code: await codeOf(oauth.codes.redeem(code, { ...redemption, clientId })),
      family: await codeOf(oauth.refreshTokens.rotate(family.refreshToken, { clientId })),
      device: await codeOf(oauth.devices.poll(device.deviceCode, { clientId })),
      ciba: await codeOf(oauth.ciba.poll(backchannel.authReqId, { clientId })),
    };
    return Object.keys(outcomes).filter((thing) => outcomes[thing] === "ok");
  };
}

const grants = ["code", "family", "device", "ciba"];
const everything = ["session", ...grants];

/** Runs the sign-out reaction in this process, as a host would if it ran late or retried. */
async function react(id: string) {
  const { requestedAt: time, ...request } = await latch.actor(signOut, id).get();
  const send = async (command) => (command.command === "complete" ? { ok: true } : latch.send(command));
  await carryOutSignOut.on.Requested(request, { time, key: id, send });
}

test("a session is created, changed, listed and ended, and a follower keeps up", async () => {
  const { sessions } = latch;
  const index = await latch.follow(sessionIndex);
  const { id, token, expiresAt } = await sessions.create({ userId: "al", data: { a: 1 } });
  expect((await index.verifyFresh(token)).valid).toBe(true);
  await sessions.merge(token, { b: 2 });
  expect((await sessions.extend(token, { ttlSeconds: 7200 })).expiresAt).toBeGreaterThan(expiresAt);
  expect(await sessions.verify(token)).toMatchObject({ id, userId: "al", data: { a: 1, b: 2 } });
  expect((await latch.actor(session).list({ userId: "al" })).items).toMatchObject([{ id }]);
  expect([await sessions.end(id), await sessions.end(token, { until: "everywhere" })]).toEqual([false, true]);
  expect(index.verify(token)).toEqual({ valid: false, reason: "revoked" });
  expect(await sessions.verify(token)).toBeUndefined();
  expect(await codeOf(sessions.extend(token))).toBe("invalid_session");
});

test.each([
  [{}, [], []],
  [{ clientId: "app" }, ["session"], everything],
  [{ only: "sessions" }, grants, grants],
  [{ only: "grants" }, ["session"], ["session"]],
])(
  "signing out with %j leaves %j for the client, and %j for another client",
  async (scope, left, leftElsewhere) => {
    const userId = JSON.stringify(scope);
    const held = await Promise.all([signIn(userId), signIn(userId, "other"), signIn(`not ${userId}`)]);
    await latch.sessions.signOut({ userId, ...scope });
    expect(await Promise.all(held.map((working) => working()))).toEqual([left, leftElsewhere, everything]);
  },
);

test("a sign-out covers every generation and every page of results, and reaches followers", async () => {
  const many = (make) => Promise.all(Array.from({ length: 120 }, make));
  const tenant = { tenant: "resharded" };
  const index = await latch.follow(sessionIndex, tenant);
  const issue = async () => {
    await many(() => latch.oauth.refreshTokens.issue(grant, tenant));
    return many(() => latch.sessions.create({ userId: "ada" }, tenant));
  };
  const older = await issue();
  const groups = { "user-client": { totalShards: 7 }, "random-medium-rps": { totalShards: 64 } };
  await latch.actor(sharding).migrate({ groups }, tenant);
  await expect.poll(async () => (await latch.sessions.create({ userId: "bo" }, tenant)).id).toMatch(/^g2/);
  const sessions = [...older, ...(await issue())];
  await latch.sessions.signOut({ userId: "ada" }, { ...tenant, until: "everywhere" });
  expect(sessions.filter(({ token }) => index.verify(token).valid)).toEqual([]);
  for (const actor of [session, refreshToken]) {
    expect((await latch.actor(actor).list({ userId: "ada" }, tenant)).items).toEqual([]);
  }
});

test("a sign-out completes even if the user's token families do not fit in one reply", async () => {
  const scopes = Array.from({ length: 200 }, (_, i) => `https://api.example/${i}/`.padEnd(200, "x"));
  const issue = () => latch.oauth.refreshTokens.issue({ ...grant, userId: "eve", scopes });
  await Promise.all(Array.from({ length: 24 }, issue));
  await latch.sessions.signOut({ userId: "eve" }, { timeoutMs: 10_000 });
  expect((await latch.actor(refreshToken).list({ userId: "eve" })).items).toEqual([]);
});

test("a sign-in after the sign-out request survives a reaction that runs late, or again", async () => {
  const { id } = await latch.sessions.signOut({ userId: "cy" });
  const working = await signIn("cy");
  await react(id);
  expect(await working()).toEqual(everything);
});

test("codes that are redeemed during a sign-out leave no active token family", async () => {
  const issue = () => latch.oauth.codes.issue({ ...authorization, userId: "di" });
  const codes = await Promise.all(Array.from({ length: 60 }, issue));
  const { id } = await latch.actor(signOut).request({ userId: "di" }, { lane: "direct" });
  // One after another, so that some come before the search for codes, and some after it.
  for (const { code } of codes) await codeOf(latch.oauth.codes.redeem(code, redemption));
  await expect.poll(async () => (await latch.actor(signOut, id).get()).status).toBe("completed");
  expect((await latch.actor(refreshToken).list({ userId: "di" })).items).toEqual([]);
});

test("a sign-out request that is sent while no host runs is carried out by the next", async () => {
  const deployment = deploymentOn(url);
  const host = await deployment.host();
  const client = await deployment.client();
  const { token } = await client.sessions.create({ userId: "ada" });
  await host.stop();
  await client.enqueue({ actor: "signOut", command: "request", data: { userId: "ada" } });
  await deployment.host();
  await expect.poll(() => client.sessions.verify(token)).toBeUndefined();
});
