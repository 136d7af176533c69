import { beforeAll, expect, test } from "vitest";
import { ciba, revokedTokens, tokenRevocation, vpRequest } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats } from "../../support/nats/servers.js";
import { codeOf } from "../../support/samples/oauth.js";

let latch: Awaited<ReturnType<ReturnType<typeof deploymentOn>["client"]>>;
beforeAll(async () => {
  const deployment = deploymentOn((await startTestNats()).url);
  await deployment.host();
  latch = await deployment.client();
});

const tv = { clientId: "tv" };
const grantRequest = { ...tv, scopes: ["watch"] };

test("a user reviews a device's request by its code, and decides once", async () => {
  const { devices } = latch.oauth;
  const { deviceCode, userCode, expiresInSeconds, intervalSeconds } = await devices.request(grantRequest);
  expect([userCode, expiresInSeconds, intervalSeconds]).toEqual([
    expect.stringMatching(/^[B-Z]{4}-[B-Z]{4}$/),
    600,
    5,
  ]);
  const typed = { userCode: userCode.toLowerCase().replace("-", ""), typedBy: "ada" };
  expect(await codeOf(devices.poll(deviceCode, tv))).toBe("authorization_pending");
  expect(await devices.review(typed)).toMatchObject(grantRequest);
  await devices.deny(typed);
  expect(await codeOf(devices.approve(typed, { userId: "ada" }))).toBe("invalid_user_code");
  expect(await codeOf(devices.poll(deviceCode, tv))).toBe("access_denied");
});

test("a user gets five wrong user codes, even when they are concurrent, and correct codes do not count", async () => {
  const { devices } = latch.oauth;
  const { userCode } = await devices.request(grantRequest);
  const review = (code: string, typedBy = "eve") => codeOf(devices.review({ userCode: code, typedBy }));
  for (let i = 0; i < 7; i++) expect(await review(userCode)).toBe("ok");
  expect(await review("?")).toBe("invalid_user_code");
  const guesses = await Promise.all(Array.from({ length: 50 }, (_, i) => review(`AAAA-${1000 + i}`)));
  expect(guesses.filter((code) => code !== "rate_limited")).toEqual(Array(5).fill("invalid_user_code"));
  expect([await review(userCode), await review(userCode, "bo")]).toEqual(["rate_limited", "ok"]);
});

test("wrong user codes are counted per IPv6 /64, and per IPv4 address in any form", async () => {
  const guess = (typedBy: string) => codeOf(latch.oauth.devices.review({ userCode: "BBBB-BBBB", typedBy }));
  for (let i = 0; i < 5; i++) await Promise.all([guess(`2001:db8:0:1::${i}`), guess("::ffff:192.0.2.1")]);
  const others = ["2001:db8:0:1:f::", "192.0.2.1", "2001:db8:0:2::1", "::ffff:192.0.2.2"];
  expect(await Promise.all(others.map(guess))).toEqual([
    "rate_limited",
    "rate_limited",
    "invalid_user_code",
    "invalid_user_code",
  ]);
});

test("a CIBA request is found by its login hint, and its auth_req_id has only the characters allowed", async () => {
  const { authReqId } = await latch.oauth.ciba.request({ ...grantRequest, loginHint: "ada@example.com" });
  expect(authReqId).toMatch(/^[A-Za-z0-9._-]+$/);
  const { items } = await latch.actor(ciba).pending({ loginHint: "ada@example.com" });
  await latch.actor(ciba, items[0].id).approve({ userId: "ada" });
  expect(await latch.oauth.ciba.poll(authReqId, tv)).toMatchObject({ userId: "ada", scopes: ["watch"] });
});

test("a presentation's result is read by the ID of its request", async () => {
  const { id, nonce } = await latch.oauth.vpRequests.open({ ...tv, data: { query: "age" } });
  expect(await latch.oauth.vpRequests.receive(nonce)).toMatchObject({ id, data: { query: "age" } });
  await latch.actor(vpRequest, id).verify({ outcome: { over18: true } });
  expect(await latch.actor(vpRequest, id).get()).toMatchObject({
    status: "verified",
    outcome: { over18: true },
  });
});

test("many tokens are revoked everywhere, and a bad one among them stops none of the others", async () => {
  const denied = await latch.follow(revokedTokens);
  const tokens = Array.from({ length: 1200 }, (_, i) => ({ jti: `j-${i}`, expiresAt: Date.now() + 60_000 }));
  const revoked = latch.oauth.revokeTokens([{ jti: "", expiresAt: 0 }, ...tokens], { until: "everywhere" });
  expect(await codeOf(revoked)).toBe("invalid_input");
  expect(new Set(tokens.map(({ jti }) => denied.check(jti).reason))).toEqual(new Set(["revoked"]));
  expect(await latch.actor(tokenRevocation).check({ jti: "j-1199" })).toMatchObject({ revoked: true });
  expect(denied.check("j-1200")).toEqual({ valid: true });
});
