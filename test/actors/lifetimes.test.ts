import { describe, expect, test } from "vitest";
import { builtInActors, deviceCode, signOut, tokenRevocation } from "../../src/actors/index.js";
import { Scenario, startTime } from "../../src/testing/index.js";
import { aSecret, authorization, grant, redemption } from "../support/samples/oauth.js";

const { proof, verifier } = aSecret();
const client = { clientId: "app" };
const deviceRequest = { ...client, scopes: [], verifier };
const saml = { issuer: "https://idp.example", id: "_1" };
const [minute, hour, day] = [60, 3600, 86_400];

/** Each row has the default and maximum lifetime in seconds, and the result of a use just before and at expiry. */
const lifetimeCases = [
  [
    "authCode",
    10 * minute,
    10 * minute,
    ["issue", { ...authorization, verifier }],
    ["redeem", { ...redemption, proof }],
  ],
  [
    "refreshToken",
    30 * day,
    366 * day,
    ["issue", { ...grant, verifier }],
    ["rotate", { ...client, proof, nextVerifier: proof }],
  ],
  ["session", hour, 90 * day, ["create", { userId: "ada", verifier }], ["verify", { proof }]],
  [
    "challenge",
    5 * minute,
    day,
    ["issue", { type: "otp", value: "1" }],
    ["consume", { type: "otp", value: "1" }],
  ],
  [
    "par",
    10 * minute,
    10 * minute,
    ["push", { ...client, verifier, parameters: {} }],
    ["consume", { ...client, proof }],
  ],
  [
    "deviceCode",
    10 * minute,
    30 * minute,
    ["request", deviceRequest],
    ["approve", { userId: "ada" }],
    "ok",
    "expired_token",
  ],
  [
    "ciba",
    5 * minute,
    30 * minute,
    ["request", { ...deviceRequest, loginHint: "ada" }],
    ["poll", { ...client, proof }],
    "authorization_pending",
    "expired_token",
  ],
  [
    "userCode",
    10 * minute,
    30 * minute,
    ["reserve", { code: "BCDF-GHJK", deviceId: "d" }],
    ["find", { code: "BCDF-GHJK" }],
  ],
  [
    "credentialOffer",
    day,
    30 * day,
    ["create", { userId: "ada", configurationIds: ["pid"], verifier }],
    ["claim", { proof }],
  ],
  ["vpRequest", 5 * minute, hour, ["open", { ...client, verifier }], ["receive", { proof }]],
  ["samlRequest", 5 * minute, hour, ["open", saml], ["consume", saml]],
  ["samlAssertion", 30 * minute, day, ["record", saml], ["record", saml], "replay", "ok"],
];

describe.each(lifetimeCases)(
  "%s",
  (name, defaultSeconds, maxSeconds, [create, data], use, before = "ok", after = "not_found") => {
    const actor = builtInActors.find((each) => each.name === name);
    const created = (ttlSeconds) => new Scenario().of(actor).when(create, { ...data, ttlSeconds });

    test.each([undefined, 1, maxSeconds])(
      "with ttlSeconds %s, expires at exactly the expected millisecond",
      (ttl) => {
        const useAt = (ms: number) =>
          created(ttl)
            .thenAccepted()
            .after(ms)
            .when(...use).refusal?.code ?? "ok";
        const endMs = (ttl ?? defaultSeconds) * 1000;
        expect([useAt(endMs - 1), useAt(endMs)]).toEqual([before, after]);
      },
    );

    test.each([0, maxSeconds + 1])("refuses ttlSeconds %i", (ttl) => {
      created(ttl).thenRefused("invalid_input", /ttlSeconds/);
    });
  },
);

test("an approval that is not collected in time expires, and ten minutes later is forgotten", () => {
  const device = new Scenario()
    .of(deviceCode)
    .when("request", deviceRequest)
    .when("approve", { userId: "ada" });
  const poll = () => device.when("poll", { ...client, proof });
  device.after(600_000);
  poll().thenRefused("expired_token").after(599_999);
  poll().thenRefused("expired_token").after(1);
  poll().thenRefused("not_found");
});

test("a revoked token stays on the deny-list for five minutes after it expires", () => {
  const list = new Scenario().of(tokenRevocation).when("revoke", { jti: "j", expiresAt: startTime + 1000 });
  list.after(300_999).when("check", { jti: "j" }).thenAccepted({ revoked: true });
  list.after(1).when("check", { jti: "j" }).thenAccepted({ revoked: false });
});

test("a sign-out request is kept until it completes, and for one more day", () => {
  const request = new Scenario()
    .of(signOut, { caller: "_reaction-signOut" })
    .when("request", { userId: "ada" });
  request
    .after(30 * day * 1000)
    .when("complete")
    .after(day * 1000 - 1)
    .thenState({ status: "completed" });
  request.after(1).thenState(undefined);
});
