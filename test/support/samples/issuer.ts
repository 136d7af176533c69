import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type ServerResponse } from "node:http";
import { SignJWT } from "jose";
import { cleanUp } from "../nats/servers.js";

export const audience = "latchlog";
export const mainBranch = "repo:acme/app:ref:refs/heads/main";
export const discoveryPath = "/.well-known/openid-configuration";

export function issuerKeyPair(alg = "ES256", kid: string = randomUUID()) {
  const { publicKey, privateKey } =
    alg === "ES256"
      ? generateKeyPairSync("ec", { namedCurve: "P-256" })
      : alg === "EdDSA"
        ? generateKeyPairSync("ed25519")
        : generateKeyPairSync("rsa", { modulusLength: 2048 });
  return { alg, kid, privateKey, jwk: { ...publicKey.export({ format: "jwk" }), kid, alg, use: "sig" } };
}

export const json = (value: unknown) => (response: ServerResponse) => response.end(JSON.stringify(value));

/** An OIDC issuer on loopback. A test changes its `keys`, or its `answers` by path. */
export async function startIssuer(alg?: string) {
  const requests: string[] = [];
  const server = createServer((request, response) => {
    const { pathname } = new URL(request.url, url);
    requests.push(pathname);
    const answer = issuer.answers[pathname];
    if (answer) answer(response, request);
    else response.writeHead(404).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  // Use a unique path: hosts in this process cache an issuer's keys, and a later test may get the same port.
  const base = `/${randomUUID()}`;
  const url = `http://127.0.0.1:${server.address().port}${base}`;
  const stop = () => server.close().closeAllConnections();
  cleanUp(stop);

  const issuer = {
    url,
    stop,
    requests,
    keys: [issuerKeyPair(alg)],
    answers: {},
    on(path: string, answer) {
      issuer.answers[`${base}${path}`] = answer;
    },
    fetches: () => requests.filter((path) => path.endsWith(discoveryPath)).length,
    /** The trust rule that accepts this issuer's tokens. */
    terms: (more = {}) => ({ issuer: url, audience, subjectPrefix: "repo:acme/app", ...more }),
    token(claims = {}, { alg, kid, privateKey } = issuer.keys[0]): Promise<string> {
      const exp = Math.floor(Date.now() / 1000) + 600;
      return new SignJWT({ iss: url, aud: audience, sub: mainBranch, exp, ...claims })
        .setProtectedHeader({ alg, kid })
        .sign(privateKey);
    },
  };
  issuer.on(discoveryPath, json({ issuer: url, jwks_uri: `${url}/jwks` }));
  issuer.on("/jwks", (response) => json({ keys: issuer.keys.map(({ jwk }) => jwk) })(response));
  return issuer;
}
