import { hash } from "node:crypto";
import { expect, test } from "vitest";
import { authCode, refreshToken } from "../../../src/index.js";
import { Scenario, startTime } from "../../../src/testing/index.js";
import { aSecret, authorization, grant, lastReason, pkce, redemption } from "../../support/samples/oauth.js";

const { proof, verifier } = aSecret();
const first = aSecret();
const request = { ...redemption, proof, refresh: { verifier: first.verifier } };

function issued(more = {}) {
  const scenario = new Scenario({ actors: [refreshToken] });
  return { scenario, code: scenario.of(authCode).when("issue", { ...authorization, verifier, ...more }) };
}

test("redeeming returns the grant, and creates a token family dated from the code's issue", () => {
  const { scenario, code } = issued({ data: { nonce: "n" } });
  const { familyId, ...result } = code.after(1000).when("redeem", request).result;
  expect(result).toEqual({ userId: "ada", scopes: grant.scopes, data: { nonce: "n" } });
  scenario
    .of(refreshToken, familyId)
    .thenState({ ...grant, grantedAt: startTime })
    .when("rotate", { clientId: "app", proof: first.proof, nextVerifier: aSecret().verifier })
    .thenAccepted({ data: { nonce: "n" } });
});

test("no family is made unless one is asked for", () => {
  const { code } = issued();
  code.when("redeem", { ...redemption, proof }).thenAccepted({ familyId: undefined });
  code.when("redeem", request).thenRefused("invalid_grant").thenEvents();
});

const wrongRequests = [
  ["wrong_secret", { proof: aSecret().proof }],
  ["wrong_secret", { proof: verifier }],
  ["wrong_client", { clientId: "other" }],
  ["wrong_redirect_uri", { redirectUri: `${redemption.redirectUri}/` }],
  ["wrong_redirect_uri", { redirectUri: undefined }],
  ["wrong_code_verifier", { codeVerifier: pkce.codeChallenge }],
  ["malformed_code_verifier", { codeVerifier: undefined }],
  ["wrong_dpop_key", { dpopJkt: "other" }],
  ["wrong_dpop_key", { dpopJkt: undefined }],
];

test.each(wrongRequests)(
  "%s does not spend the code, and after redemption does not revoke its family",
  (reason, wrong) => {
    const { scenario, code } = issued({ dpopJkt: "key" });
    const right = { ...request, dpopJkt: "key" };
    code
      .when("redeem", { ...right, ...wrong })
      .thenRefused("invalid_grant")
      .thenEvents();
    expect(lastReason(scenario)).toBe(reason);
    code.when("redeem", right).thenAccepted();
    code
      .when("redeem", { ...right, ...wrong })
      .thenRefused("invalid_grant")
      .thenEvents();
  },
);

test("a replay revokes the family, once", () => {
  const { scenario, code } = issued();
  const { familyId } = code.when("redeem", request).result;
  expect(code.when("redeem", request).refusal).toMatchObject({
    code: "invalid_grant",
    details: { familyId },
  });
  expect(lastReason(scenario)).toBe("replay");
  scenario.of(refreshToken, familyId).thenState({ status: "revoked" });
  code.when("redeem", request).thenRefused("invalid_grant").thenEvents();
});

test("PKCE can only be omitted explicitly, and a verifier is then refused as a downgrade", () => {
  issued({ codeChallenge: undefined }).code.thenRefused("invalid_input", /codeChallenge.*or null/);
  const { scenario, code } = issued({ codeChallenge: null });
  code.when("redeem", request).thenRefused("invalid_grant");
  expect(lastReason(scenario)).toBe("pkce_downgrade");
  code.when("redeem", { ...request, codeVerifier: undefined }).thenAccepted();
});

test.each([
  [42, false],
  [43, true],
  [128, true],
  [129, false],
])("a code verifier of %i characters is accepted: %s", (length, isAccepted) => {
  const codeVerifier = "~".repeat(length);
  const { code } = issued({ codeChallenge: hash("sha256", codeVerifier, "base64url") });
  expect(code.when("redeem", { ...request, codeVerifier }).refusal === undefined).toBe(isAccepted);
});
