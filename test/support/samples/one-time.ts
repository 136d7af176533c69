import { randomBytes, randomInt } from "node:crypto";
import { userCode } from "../../../src/actors/oauth/user-code.js";
import { challenge, ciba, dpopJti, samlAssertion, samlRequest } from "../../../src/index.js";
import { authorization, grant, redemption } from "./oauth.js";

const app = { clientId: "app" };
const asked = { ...app, scopes: ["read"] };
const random = () => randomBytes(20).toString("hex");
/** Letters keep a code from turning up by chance in a time or a hash. */
const shortCode = () => `Z${randomInt(1e6, 1e7)}Q`;

const saml = (kind: string) => async (latch) => {
  const named = { issuer: "https://idp.example", kind, id: random() };
  await latch.actor(samlRequest).open(named);
  return { secrets: [named.id], use: (user) => user.actor(samlRequest).consume(named) };
};

/**
 * Every kind of single-use value: its name, the refusal code for a second use, and a function that creates one.
 * That function returns the secrets that must never be stored, and a `use` function that takes any client.
 */
export const singleUseValues = [
  [
    "authorisation code",
    "invalid_grant",
    async ({ oauth }) => {
      const { code } = await oauth.codes.issue(authorization);
      return {
        secrets: [code, redemption.codeVerifier],
        use: (user, how) => user.oauth.codes.redeem(code, redemption, how),
      };
    },
  ],
  [
    "refresh token",
    "invalid_grant",
    async ({ oauth }) => {
      const { refreshToken } = await oauth.refreshTokens.issue(grant);
      return {
        secrets: [refreshToken],
        use: (user, how) => user.oauth.refreshTokens.rotate(refreshToken, app, how),
      };
    },
  ],
  [
    "challenge",
    "already_used",
    async (latch) => {
      const answer = { type: "otp", value: shortCode() };
      const { id } = await latch.actor(challenge).issue(answer);
      return { secrets: [answer.value], use: (user) => user.actor(challenge, id).consume(answer) };
    },
  ],
  [
    "DPoP proof",
    "replay",
    async () => {
      const proof = { ...app, jti: random(), ttlSeconds: 60 };
      return { secrets: [], use: (user, how) => user.actor(dpopJti).record(proof, how) };
    },
  ],
  [
    "pushed request",
    "invalid_request_uri",
    async ({ oauth }) => {
      const parameters = { state: "s", client_secret: random() };
      const { requestUri } = await oauth.par.push({ ...app, parameters });
      return {
        secrets: [requestUri, parameters.client_secret],
        use: (user, how) => user.oauth.par.consume(requestUri, app, how),
      };
    },
  ],
  [
    "device code",
    "invalid_grant",
    async ({ oauth }) => {
      const { deviceCode, userCode } = await oauth.devices.request(asked);
      await oauth.devices.approve({ userCode, typedBy: "ada" }, { userId: "ada" });
      return {
        secrets: [deviceCode, userCode],
        use: (user, how) => user.oauth.devices.poll(deviceCode, app, how),
      };
    },
  ],
  [
    "user code",
    "invalid_user_code",
    async ({ oauth }) => {
      const { userCode } = await oauth.devices.request(asked);
      return {
        secrets: [userCode],
        use: (user) => user.oauth.devices.approve({ userCode, typedBy: random() }, { userId: "ada" }),
      };
    },
  ],
  [
    "user code's reservation",
    "already_exists",
    async () => {
      const code = shortCode();
      return { secrets: [code], use: (user) => user.actor(userCode).reserve({ code, deviceId: "d" }) };
    },
  ],
  [
    "CIBA request",
    "invalid_grant",
    async (latch) => {
      const { id, authReqId } = await latch.oauth.ciba.request({ ...asked, loginHint: "ada" });
      await latch.actor(ciba, id).approve({ userId: "ada" });
      return { secrets: [authReqId], use: (user, how) => user.oauth.ciba.poll(authReqId, app, how) };
    },
  ],
  [
    "credential offer",
    "invalid_grant",
    async ({ oauth }) => {
      const txCode = shortCode();
      const { preAuthorizedCode: code } = await oauth.credentialOffers.create({
        userId: "ada",
        configurationIds: ["pid"],
        txCode,
      });
      return { secrets: [code, txCode], use: (user) => user.oauth.credentialOffers.claim(code, { txCode }) };
    },
  ],
  [
    "presentation nonce",
    "invalid_nonce",
    async ({ oauth }) => {
      const { nonce } = await oauth.vpRequests.open(app);
      return { secrets: [nonce], use: (user, how) => user.oauth.vpRequests.receive(nonce, how) };
    },
  ],
  ["SAML request", "already_used", saml("request")],
  ["SAML artifact", "already_used", saml("artifact")],
  [
    "SAML assertion",
    "replay",
    async () => {
      const assertion = { issuer: "https://idp.example", id: random() };
      return { secrets: [], use: (user) => user.actor(samlAssertion).record(assertion) };
    },
  ],
].map(([name, refusal, make]) => ({ name, refusal, make }));
