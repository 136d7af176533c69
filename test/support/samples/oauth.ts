import { hash, randomBytes } from "node:crypto";

/** A secret as a client in any language would make it. */
export function aSecret() {
  const secret = randomBytes(32).toString("base64url");
  const proof = hash("sha256", secret);
  return { secret, proof, verifier: hash("sha256", proof) };
}

/** The pair in RFC 7636, appendix B. */
export const pkce = {
  codeVerifier: "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk",
  codeChallenge: "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM",
};

export const grant = { userId: "ada", clientId: "app", scopes: ["read", "write"] };
const redirectUri = "https://app.example/callback";
export const authorization = { ...grant, redirectUri, codeChallenge: pkce.codeChallenge };
export const redemption = { clientId: "app", redirectUri, codeVerifier: pkce.codeVerifier };

/** Why the last command was refused, as its audit entry has it. */
export const lastReason = (scenario) => scenario.entries.at(-1).audit?.metadata?.reason;

export const codeOf = (call: Promise<unknown>) =>
  call.then(
    () => "ok",
    (error) => error.code,
  );
