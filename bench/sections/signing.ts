import { once } from "node:events";
import { createServer } from "node:http";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import * as openpgp from "openpgp";
import { connect, signingKey, trust, version } from "../../dist/index.js";
import { closedLoop, medians } from "../harness/measure.js";
import { type Measurements, progress, type Section } from "../harness/section.js";
import { freePort, type Workspace } from "../harness/workspace.js";
import { startDeployment } from "../latchlog/deployment.js";

const kinds = { ed25519: { type: "ecc" }, rsa4096: { type: "rsa", rsaBits: 4096 } } as const;
const jobs = 16;
const terms = { audience: "bench", subjectPrefix: "repo:acme/app", signaturesPerMinute: 1_000_000 };

export const signing: Section = {
  name: "signing",
  title: `Commit signing for ${jobs} jobs at once, and other commands to the same partition meanwhile`,
  columns: {
    aloneMs: "one signature, p50 ms",
    perSecond: "signatures /s",
    idleP50Ms: "other command, idle: p50 ms",
    idleP99Ms: "p99 ms",
    busyP50Ms: "while signing: p50 ms",
    busyP99Ms: "p99 ms",
  },

  async run({ rounds, seconds }, workspace) {
    const deployment = await startDeployment(workspace);
    await deployment.startHost();
    const latch = await connect({ servers: deployment.url, lane: "direct" });
    workspace.defer(() => latch.close());
    const { issuer, token } = await startIssuer(workspace);
    await latch.actor(trust).add({ issuer, ...terms });
    const binary = Buffer.alloc(300, "commit ");
    const other = (): Promise<unknown> => latch.actor(version).next();

    const figures: Measurements["figures"] = {};
    for (const [name, kind] of Object.entries(kinds)) {
      progress(`signing with ${name}`);
      const pair = await openpgp.generateKey({ ...kind, userIDs: { name }, subkeys: [] });
      const { keyId } = await latch.actor(signingKey).store({ armoredPrivateKey: pair.privateKey });
      const sign = (): Promise<{ signature: string }> =>
        latch.actor(signingKey, keyId).sign({ token, payload: binary.toString("base64") });
      await openpgp.verify({
        message: await openpgp.createMessage({ binary }),
        signature: await openpgp.readSignature({ armoredSignature: (await sign()).signature }),
        verificationKeys: await openpgp.readKey({ armoredKey: pair.publicKey }),
        expectSigned: true,
      });
      const measured = [];
      for (let round = 0; round < rounds; round++) {
        const alone = await closedLoop(sign, 1, seconds);
        const idle = await closedLoop(other, 1, seconds);
        const [busy, signed] = await Promise.all([
          closedLoop(other, 1, seconds),
          closedLoop(sign, jobs, seconds),
        ]);
        measured.push({
          aloneMs: alone.p50Ms,
          perSecond: signed.perSecond,
          idleP50Ms: idle.p50Ms,
          idleP99Ms: idle.p99Ms,
          busyP50Ms: busy.p50Ms,
          busyP99Ms: busy.p99Ms,
        });
      }
      figures[name] = medians(measured);
    }
    return { figures };
  },
};

async function startIssuer(workspace: Workspace): Promise<{ issuer: string; token: string }> {
  const [port, { publicKey, privateKey }] = await Promise.all([freePort(), generateKeyPair("RS256")]);
  const issuer = `http://127.0.0.1:${port}`;
  // One document serves as both the discovery document and the JWKS.
  const document = JSON.stringify({ issuer, jwks_uri: issuer, keys: [await exportJWK(publicKey)] });
  const server = createServer((_, response) => response.end(document));
  await once(server.listen(port, "127.0.0.1"), "listening");
  workspace.defer(async () => server.close().closeAllConnections());
  const token = await new SignJWT({ iss: issuer, aud: terms.audience, sub: terms.subjectPrefix })
    .setProtectedHeader({ alg: "RS256" })
    .setExpirationTime("1 day")
    .sign(privateKey);
  return { issuer, token };
}
