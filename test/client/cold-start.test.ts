import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { apiKeyIndex, sessionTokenIndex } from "../../src/index.js";
import { apiKeyDirectory } from "../../src/projections/api-keys/api-key-directory.js";
import { root, startNode } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { startTestNats } from "../support/nats/servers.js";

const host = `
  import { startHost } from ${JSON.stringify(`${root}/dist/server/host.js`)};
  const { servers, namespace, masterKey } = JSON.parse(process.argv[1]);
  const settings = { namespace, snapshotAfterBytes: 1, retention: { tokens: 1 } };
  await (await startHost({ nats: { servers }, masterKey: Buffer.from(masterKey, "hex"), ...settings })).ready;
  console.log("ready");`;

test("projections are rebuilt identically after every process is killed and every snapshot deleted", async () => {
  const nats = await startTestNats();
  const deployment = deploymentOn(nats.url);
  const { namespace } = deployment;
  const settings = JSON.stringify({
    servers: nats.url,
    namespace,
    masterKey: randomBytes(32).toString("hex"),
  });
  const running = startNode(["--input-type=module", "--eval", host, settings]);
  await expect.poll(() => running.output).toMatchObject({ stdout: "ready\n", stderr: "" });

  const latch = await deployment.client();
  const each = (count, work) => Promise.all(Array.from({ length: count }, (_, i) => work(i)));
  const keys = await each(40, (i) =>
    latch.apiKeys.create({ name: `k${i}`, scopes: ["read"], owner: `o${i % 7}` }),
  );
  // A commit is kept for as long as its commands' IDs are remembered.
  const tokens = await each(40, (i) =>
    latch.sessionTokens.mint(keys[i].secret, {}, { deadline: Date.now() + 3000 }),
  );
  await each(10, (i) => latch.apiKeys[i % 2 ? "revoke" : "disable"](keys[i].id));
  await each(5, (i) => latch.apiKeys.rotate(keys[10 + i].id));
  await latch.subjects.freeze("o3");
  await (await latch.peers()).put("worker", { fingerprints: ["SHA256:a"] });
  await (await latch.credentials()).put("github", { keyVersion: 1, salt: "", iv: "AA==", data: "AQ==" });

  async function readAll(client) {
    const [byKey, byToken, directory] = await Promise.all(
      [apiKeyIndex, sessionTokenIndex, apiKeyDirectory].map((it) =>
        client.follow(it, { reportUsage: false }),
      ),
    );
    return {
      keys: keys.map(({ secret }) => byKey.verify(secret)),
      tokens: tokens.map(({ secret }) => byToken.verify(secret)),
      listed: directory.list({ includeRevoked: true }),
      peers: (await client.peers()).list(),
      credential: (await client.credentials()).get("github"),
    };
  }
  const before = await readAll(latch);
  expect(new Set(before.tokens.map(({ reason }) => reason))).toEqual(
    new Set([undefined, "revoked", "disabled", "frozen"]),
  );
  await latch.close();
  // Wait until the log is trimmed, so that the tokens exist only in the compaction snapshot.
  await expect.poll(() => deployment.entriesOf("tokens"), { interval: 250 }).toEqual([]);

  await running.stop("SIGKILL");
  await nats.kill();
  await nats.restart();
  const { streams } = (await deploymentOn(nats.url).js()).manager;
  const snapshotStreams = await streams.names(`${namespace}.snap.>`).next();
  const purged = await Promise.all(snapshotStreams.map(async (name) => (await streams.purge(name)).purged));
  expect(Math.max(...purged)).toBeGreaterThan(0);

  expect(await readAll(await deployment.client())).toEqual(before);
});
