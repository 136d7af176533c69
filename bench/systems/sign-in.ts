// The parts of a sign-in that are the same for every system.
import { hash } from "node:crypto";

const clientCount = 200;
export const stepsPerSignIn = 6;
export const scopes = ["openid", "profile"];
export const redirectUri = "https://app.example/callback";

let signInsBegun = 0;

/** A new user's request to one of the OAuth clients, with its own PKCE pair and DPoP proof ID. */
export function nextSignIn(): Record<
  "userId" | "clientId" | "codeVerifier" | "codeChallenge" | "jti",
  string
> {
  const number = signInsBegun++;
  const codeVerifier = hash("sha256", String(number), "base64url");
  return {
    userId: `user-${number}`,
    clientId: `client-${number % clientCount}`,
    codeVerifier,
    codeChallenge: hash("sha256", codeVerifier, "base64url"),
    jti: codeVerifier.slice(0, 22),
  };
}
