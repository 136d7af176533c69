import { createLocalJWKSet, createRemoteJWKSet, jwtVerify } from "jose";
import { beforeAll, expect, test, vi } from "vitest";
import { Keyring } from "../../src/engine/keyring/keyring.js";
import { jwksIndex, keyManager, readAudit } from "../../src/index.js";
import { startTestServer, type TestServer } from "../../src/testing/index.js";
import { callCli, root, startNode } from "../support/cli.js";
import { bytesUnder, wrappedKeysUnder } from "../support/files.js";
import { cleanUp } from "../support/nats/servers.js";
import { startReceiver } from "../support/samples/receiver.js";

let server: TestServer;
beforeAll(async () => {
  server = await startTestServer();
  cleanUp(server.stop);
});

const claims = { sub: "ada" };
const storedIds = () => wrappedKeysUnder(server.dataDir).map(({ id }) => id);

async function dataKeysOf(tenant: string) {
  const ids: string[] = [];
  for await (const entry of readAudit({ tenant }, { dataDir: server.dataDir, tenant })) {
    ids.push(...Array.from(JSON.stringify(entry).matchAll(/"privateKey":\{"key":"(\w+)"/g), ([, id]) => id));
  }
  return [...new Set(ids)];
}

test("timers rotate and retire a key, and its data key is then erased from the folder", async () => {
  const latch = await server.connect({ tenant: "timed" });
  const [manager, published] = [latch.actor(keyManager), await latch.follow(jwksIndex)];
  const { kid } = await manager.ensure({ algorithm: "EdDSA", overlapSeconds: 1, rotateEverySeconds: 2 });
  await expect.poll(() => published.keyFor({ kid }).catch(({ code }) => code)).toBe("unknown_key");
  await manager.rotate({ rotateEverySeconds: null, delaySeconds: 0 });
  const ids = await dataKeysOf("timed");
  expect(ids.length).toBeGreaterThan(2);
  await expect.poll(() => storedIds().filter((id) => ids.includes(id))).toEqual(ids.slice(-1));
});

test("jose's remote JWKS verifies a token that is signed just after a rotation", async () => {
  const latch = await server.connect({ tenant: "remote" });
  const [manager, published] = [latch.actor(keyManager), await latch.follow(jwksIndex)];
  await manager.ensure({ algorithm: "ES256" }, { until: "everywhere" });
  const { url } = await startReceiver((response) => response.end(JSON.stringify(published.jwks())));
  const remote = createRemoteJWKSet(new URL(url));
  for (let i = 0; i < 3; i++) {
    expect((await jwtVerify((await manager.sign({ claims })).jwt, remote)).payload).toMatchObject(claims);
    await manager.rotate({}, { until: "everywhere" });
  }
});

test("the data folder holds no private key and no token, and signing reads the keyring once", async () => {
  cleanUp(vi.restoreAllMocks);
  const [exported, read] = [vi.spyOn(crypto.subtle, "exportKey"), vi.spyOn(Keyring.prototype, "get")];
  const manager = (await server.connect({ tenant: "hidden" })).actor(keyManager);
  const secrets = ["PRIVATE KEY"];
  for (const algorithm of ["RS256", "ES256", "EdDSA"] as const) {
    await manager.rotate({ algorithm, delaySeconds: 0 });
    for (let i = 0; i < 3; i++) secrets.push((await manager.sign({ claims })).jwt.split(".")[2]);
  }
  expect(read).toHaveBeenCalledTimes(3);
  const exports = await Promise.all(exported.mock.results.map(({ value }) => value));
  const ders = exports.filter((each) => each instanceof ArrayBuffer).map((der) => Buffer.from(der));
  expect(ders).toHaveLength(3);
  for (const der of ders) secrets.push(der.toString("latin1"), der.toString("base64").slice(0, 64));
  const stored = bytesUnder(server.dataDir);
  expect(stored).toContain((await manager.get()).keys[0].publicKey.x);
  expect(secrets.filter((secret) => stored.includes(secret))).toEqual([]);
});

test("a signature that races with an emergency rotation is made again with the new key", async () => {
  cleanUp(vi.restoreAllMocks);
  const latch = await server.connect({ tenant: "raced" });
  const manager = latch.actor(keyManager);
  await manager.ensure({ algorithm: "ES256" });
  const other = (await server.connect({ tenant: "raced" })).actor(keyManager);
  const sign = crypto.subtle.sign.bind(crypto.subtle);
  const signing = vi.spyOn(crypto.subtle, "sign").mockImplementationOnce(async (...given) => {
    await other.rotate({ emergency: true });
    return sign(...given);
  });
  const { jwt } = await manager.sign({ claims });
  expect(signing.mock.calls.length).toBeGreaterThan(1);
  const jwks = (await latch.follow(jwksIndex)).jwks();
  expect((await jwtVerify(jwt, createLocalJWKSet(jwks))).payload).toMatchObject(claims);
});

test("latchlog jwks rotates, and shows a JWKS that tokens verify against", async () => {
  const jwks = (...args) => callCli(["jwks", ...args, "--data-dir", server.dataDir, "--tenant", "cli"]);
  expect((await jwks("get")).stdout).toMatch(/no key/);
  await jwks("rotate", "--algorithm", "es256", "--every", "never");
  const { jwt, kid } = await (await server.connect({ tenant: "cli" })).actor(keyManager).sign({ claims });
  expect((await jwks("rotate", "--overlap", "2h", "--delay", "0")).stdout).toMatch(/^The active key is/);
  expect((await jwks("rotate")).stdout).toMatch(/^The next key is .* starts signing at 20/);
  const [table, json] = await Promise.all([jwks("get"), jwks("get", "--json")]);
  expect(table.stdout).toMatch(
    new RegExp(`ES256 +next .* -\n.* ES256 +active .*\n${kid} +ES256 +overlapping`),
  );
  expect((await jwtVerify(jwt, createLocalJWKSet(JSON.parse(json.stdout)))).payload).toMatchObject(claims);
});

test("importing the client does not load jose", async () => {
  const hook = `export function resolve(name, context, next) { if (name === "jose") throw new Error("loaded"); return next(name, context) }`;
  const program = `
    (await import("node:module")).register(${JSON.stringify(`data:text/javascript,${hook}`)});
    await import("./dist/index.js");
    console.log(await import("jose").catch(({ message }) => message));`;
  const run = await startNode(["--input-type=module", "-e", program], { cwd: root }).ended;
  expect(run).toMatchObject({ code: 0, stdout: "loaded\n" });
});
