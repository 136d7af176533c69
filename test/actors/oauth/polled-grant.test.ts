import { describe, expect, test } from "vitest";
import { userCode } from "../../../src/actors/oauth/user-code.js";
import { ciba, deviceCode } from "../../../src/index.js";
import { given, Scenario } from "../../../src/testing/index.js";
import { aSecret } from "../../support/samples/oauth.js";

const { proof, verifier } = aSecret();
const grantRequest = { verifier, clientId: "tv", scopes: ["read", "write"], data: { acr: "1" } };
const poll = { proof, clientId: "tv" };

describe.each([
  ["deviceCode", () => given(deviceCode).when("request", grantRequest)],
  ["ciba", () => given(ciba).when("request", { ...grantRequest, loginHint: "ada" })],
])("%s", (_, requested) => {
  test("polling at the interval never gets slow_down, even with a second of jitter", () => {
    const request = requested().thenAccepted({ intervalSeconds: 5 });
    for (const gapMs of [0, 5000, 6000, 4000, 5000]) {
      request.after(gapMs).when("poll", poll).thenRefused("authorization_pending");
    }
  });

  test("each slow_down permanently adds five seconds to the interval", () => {
    const request = requested().when("poll", poll);
    const after = (ms: number) => request.after(ms).when("poll", poll).refusal;
    expect(after(3999)).toMatchObject({ code: "slow_down", details: { intervalSeconds: 10 } });
    expect(after(10_000).code).toBe("authorization_pending");
    expect(after(5000)).toMatchObject({ code: "slow_down", details: { intervalSeconds: 15 } });
    expect(after(15_000).code).toBe("authorization_pending");
  });

  test.each([{ clientId: "other" }, { proof: verifier }])(
    "an unauthorised poll changes nothing: %j",
    (wrong) => {
      const request = requested()
        .when("poll", { ...poll, ...wrong })
        .thenRefused("invalid_grant")
        .thenEvents();
      request
        .when("approve", { userId: "ada" })
        .when("poll", { ...poll, ...wrong })
        .thenRefused("invalid_grant");
      request
        .when("poll", poll)
        .thenAccepted({ userId: "ada", scopes: grantRequest.scopes, data: grantRequest.data });
    },
  );

  test("the user may grant less than was asked for, and not more", () => {
    requested()
      .when("approve", { userId: "ada", scopes: ["admin"] })
      .thenRefused("invalid_scope")
      .when("approve", { userId: "ada", scopes: ["read"], data: { amr: ["pwd"] } })
      .when("poll", poll)
      .thenAccepted({ scopes: ["read"], data: { acr: "1", amr: ["pwd"] } });
  });
});

test("a login hint finds the requests that are still to be decided", () => {
  const scenario = new Scenario();
  const request = (more = {}) =>
    scenario.of(ciba).when("request", { ...grantRequest, loginHint: "ada", ...more });
  const open = request({ bindingMessage: "Pay €5 to Bo" });
  request().when("deny");
  request({ loginHint: "bo" });
  request({ ttlSeconds: 1 }).after(1000);
  expect(scenario.of(ciba).when("pending", { loginHint: "ada" }).result.items).toMatchObject([
    { id: open.key, bindingMessage: "Pay €5 to Bo" },
  ]);
});

test.each(["two\nlines", "\u202Eevil", "x".repeat(101)])(
  "the binding message %j is refused",
  (bindingMessage) => {
    given(ciba)
      .when("request", { ...grantRequest, loginHint: "ada", bindingMessage })
      .thenRefused("invalid_binding_message");
  },
);

test.each(["WDJB-MJHT", "wdjbmjht", " wdjb – MJHT\n", "ＷＤＪＢ－ＭＪＨＴ"])(
  "%j is the same user code",
  (code) => {
    given(userCode)
      .when("reserve", { code: "WDJB-MJHT", deviceId: "first" })
      .when("reserve", { code, deviceId: "second" })
      .thenRefused("already_exists")
      .when("find", { code })
      .thenAccepted({ deviceId: "first" });
  },
);
