// One user's OAuth flow: sign-in, authorisation code, refresh, token theft and revocation.
// It starts a server of its own. Run it with `npm run build && node --import tsx examples/oauth.ts`.
import { hash, randomBytes, randomUUID } from "node:crypto";
import { RefusedError, readAudit, revokedTokens, sessionIndex } from "latchlog";
import { startTestServer } from "latchlog/testing";

async function show(step: string, call: Promise<unknown>): Promise<void> {
  try {
    await call;
    console.log(`${step}: accepted`);
  } catch (error) {
    if (!(error instanceof RefusedError)) throw error;
    console.log(`${step}: ${error.code}`);
  }
}

const server = await startTestServer();
try {
  const latch = await server.connect();
  const { codes, refreshTokens } = latch.oauth;
  const sessions = await latch.follow(sessionIndex);
  const denied = await latch.follow(revokedTokens);

  // Ada has entered her password. Her browser gets the session token as a cookie.
  const { token: cookie } = await latch.sessions.create({ userId: "ada" });
  const verdict = await sessions.verifyFresh(cookie);
  if (!verdict.valid) throw new Error(verdict.reason);
  console.log(`signed in: ${verdict.session.userId}`);

  // The client makes a PKCE pair, and Ada lets it read her mail.
  const codeVerifier = randomBytes(32).toString("base64url");
  const client = { clientId: "mail-app", redirectUri: "https://mail.example/callback" };
  const { code } = await codes.issue({
    ...client,
    userId: verdict.session.userId,
    scopes: ["mail:read"],
    codeChallenge: hash("sha256", codeVerifier, "base64url"),
  });

  await show("the code without its verifier", codes.redeem(code, client));
  const { scopes, refreshToken: first = "" } = await codes.redeem(code, { ...client, codeVerifier });
  console.log(`the code with its verifier: ${scopes}`);

  // The client refreshes. A thief has a copy of the token that this spends.
  const { clientId } = client;
  const second = await refreshTokens.rotate(first, { clientId });
  const accessToken = { jti: randomUUID(), expiresAt: Date.now() + 600_000 };
  console.log(`refreshed: ${second.userId}`);

  await show("the thief's copy", refreshTokens.rotate(first, { clientId }));
  await show("the client's own, after that", refreshTokens.rotate(second.refreshToken, { clientId }));

  // The refusal gave the thief no reason, but the audit log records it.
  for await (const { audit } of readAudit({ key: second.familyId }, { dataDir: server.dataDir })) {
    if (audit?.metadata?.reason) console.log(`audit log: ${audit.metadata.reason}`);
  }

  // Once these calls resolve, no follower accepts the access token or the cookie.
  await latch.oauth.revokeTokens([accessToken], { until: "everywhere" });
  await latch.sessions.signOut({ userId: "ada" }, { until: "everywhere" });
  console.log(`the access token is valid: ${denied.check(accessToken.jti).valid}`);
  console.log(`the cookie is valid: ${sessions.verify(cookie).valid}`);
} finally {
  await server.stop();
}
