import { generateKeyPairSync } from "node:crypto";
import { gzipSync } from "node:zlib";
import { expect, onTestFinished, test, vi } from "vitest";
import { jwksUrl } from "../../src/signing/discovery.js";
import { signingLimits } from "../../src/signing/limits.js";
import { identify } from "../../src/signing/oidc.js";
import { lowerLimit } from "../support/limits.js";
import { discoveryPath, issuerKeyPair, json, mainBranch, startIssuer } from "../support/samples/issuer.js";

const empty = { read: async () => undefined, write: async () => {} };
const check = async (token: string | Promise<string>, shared = empty, payloadChars = 0) =>
  identify(await token, Date.now(), () => shared, payloadChars);
const known = { subject: mainBranch, invalidReason: undefined };
const times = <T>(count: number, make: () => T) => Promise.all(Array.from({ length: count }, make));

test.each(["RS256", "PS256", "ES256", "EdDSA"])(
  "%s tokens are verified, and concurrent checks share one fetch",
  async (alg) => {
    const issuer = await startIssuer(alg);
    const token = await issuer.token();
    for (const identity of await times(20, () => check(token))) expect(identity).toMatchObject(known);
    await check(token);
    expect(issuer.fetches()).toBe(1);
  },
);

test("an issuer's key rotation fails no request, even just after a fetch or if the key ID is reused", async () => {
  lowerLimit("issuerRefetchMs", 100);
  const issuer = await startIssuer();
  for (const kid of ["first", "second", "third", "third"]) {
    issuer.keys = [issuerKeyPair("ES256", kid)];
    const token = await issuer.token();
    for (const identity of await times(5, () => check(token))) expect(identity).toMatchObject(known);
  }
  expect(issuer.fetches()).toBe(4);
});

test("an issuer's key rotation fails no request while a fetch of the old keys is in flight", async () => {
  lowerLimit("issuerRefetchMs", 0);
  const issuer = await startIssuer();
  const [old, next, held] = [issuer.keys[0], issuerKeyPair(), []];
  issuer.on("/jwks", (response) => held.push(response));
  const before = check(issuer.token());
  await expect.poll(() => held.length).toBe(1);
  issuer.on("/jwks", json({ keys: [next.jwk, old.jwk] }));
  const after = check(await issuer.token({}, next));
  json({ keys: [old.jwk] })(held[0]);
  expect([await before, await after]).toMatchObject([known, known]);
});

test("unknown keys cause one rate-limited fetch at a time, and the number of waiting requests is limited", async () => {
  lowerLimit("issuerRefetchMs", 200);
  lowerLimit("issuerWaits", 30);
  const issuer = await startIssuer();
  const startedAt = performance.now();
  await check(issuer.token());
  const forged = await times(31, () => issuer.token({}, issuerKeyPair()));
  const outcomes = await Promise.all(forged.map((token) => check(token).catch(({ code }) => code)));
  expect(outcomes.filter(({ problem }) => /not signed by/.test(problem))).toHaveLength(30);
  expect(outcomes).toContain("issuer_unavailable");
  expect(issuer.fetches()).toBe(2);
  expect(performance.now() - startedAt).toBeGreaterThan(195);
});

test("waiting requests are also limited in bytes, and a token with a known key does not wait", async () => {
  lowerLimit("issuerRefetchMs", 0);
  const [issuer, held] = [await startIssuer(), []];
  const [token, forged] = [await issuer.token(), await issuer.token({}, issuerKeyPair())];
  await check(token);
  issuer.on("/jwks", (response) => held.push(response));
  const half = signingLimits.issuerWaitBytes / 2;
  const waiting = check(forged, empty, half);
  await expect.poll(() => held.length).toBe(1);
  await expect(check(forged, empty, half)).rejects.toThrow(/waiting for its keys already/);
  expect(await check(token, empty, half)).toMatchObject(known);
  issuer.on("/jwks", json({ keys: [issuer.keys[0].jwk] }));
  json({ keys: [issuer.keys[0].jwk] })(held[0]);
  expect((await waiting).problem).toMatch(/not signed by/);
  expect((await check(forged, empty, half)).problem).toMatch(/not signed by/);
});

test("a fetch that brings nothing new writes nothing to the log", async () => {
  lowerLimit("issuerRefetchMs", 0);
  const [issuer, shared] = [await startIssuer(), { ...empty, write: vi.fn(empty.write) }];
  for (let i = 0; i < 3; i++) await check(issuer.token({}, issuerKeyPair()), shared);
  expect([issuer.fetches(), shared.write.mock.calls.length]).toEqual([3, 1]);
  issuer.keys = [issuerKeyPair()];
  await check(issuer.token(), shared);
  expect(shared.write).toHaveBeenLastCalledWith([issuer.keys[0].jwk]);
});

test("a token with no kid is tried against each key, and unsupported keys are skipped", async () => {
  const issuer = await startIssuer();
  const [a, b] = [issuerKeyPair(), issuerKeyPair()];
  issuer.on("/jwks", json({ keys: [{ kty: "oct", k: "YQ" }, null, a.jwk, b.jwk] }));
  expect(await check(issuer.token({}, { ...b, kid: undefined }))).toMatchObject(known);
});

test("a withdrawn key is accepted until the cache expires, and cached keys work during an outage", async () => {
  lowerLimit("issuerRefetchMs", 0);
  const issuer = await startIssuer();
  const token = await issuer.token();
  await check(token);
  issuer.keys = [issuerKeyPair()];
  expect(await check(token)).toMatchObject(known);
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + signingLimits.issuerKeysMs });
  onTestFinished(vi.useRealTimers);
  expect((await check(token)).problem).toMatch(/not signed by/);
  const current = await issuer.token();
  issuer.stop();
  expect(await check(current)).toMatchObject(known);
});

test.each([
  ["fails", () => Promise.reject(new Error("down"))],
  ["hangs", () => new Promise(() => {})],
])("a shared cache that %s fails no request", async (_, broken) => {
  const issuer = await startIssuer();
  expect(await check(issuer.token(), { read: broken, write: broken })).toMatchObject(known);
});

const weak = { ...generateKeyPairSync("rsa", { modulusLength: 1024 }).publicKey.export({ format: "jwk" }) };
const huge = " ".repeat(signingLimits.issuerBytes + 1);
const naming = (jwksUri: (url: string) => string) => (response, _, url) =>
  json({ issuer: url, jwks_uri: jwksUri(url) })(response);

test.each([
  [/document did not come within/, discoveryPath, () => {}],
  [/JWKS did not come within/, "/jwks", (response) => response.write("{")],
  [/status 500/, discoveryPath, (response) => response.writeHead(500).end("hunter2")],
  [/could not be fetched/, "/jwks", (response) => response.destroy()],
  [/is not JSON/, discoveryPath, (response) => response.end("<html>hunter2")],
  [/lacks a field/, discoveryPath, json(null)],
  [/lacks a field/, "/jwks", json({ keys: "hunter2" })],
  [/no public key/, "/jwks", json({ keys: [] })],
  [/over 100 keys/, "/jwks", json({ keys: Array(101).fill(weak) })],
  [/too weak/, "/jwks", json({ keys: [{ ...weak, kid: "k" }] })],
  [/is over \d+ bytes/, "/jwks", (response) => response.write(huge)],
  [
    /is over \d+ bytes/,
    "/jwks",
    (response) => response.setHeader("Content-Encoding", "gzip").end(gzipSync(huge)),
  ],
  [/redirect/, "/jwks", (response, _, url) => response.writeHead(302, { Location: `${url}/moved` }).end()],
  [
    /another issuer/,
    discoveryPath,
    (response, _, url) => naming((at) => `${at}/moved`)(response, _, `${url}/a`),
  ],
  [/jwks_uri/, discoveryPath, naming((url) => `${url.replace("//", "//user:hunter2@")}/moved`)],
  [/jwks_uri/, discoveryPath, naming(() => "data:application/json,{}")],
])("an unavailable issuer is distinguished from a bad token: %s", async (cause, path, answer) => {
  lowerLimit("issuerRefetchMs", 0);
  const issuer = await startIssuer();
  const validAnswers = { ...issuer.answers };
  issuer.on(path, (response, request) => answer(response, request, issuer.url));
  const header = Buffer.from('{"alg":"RS256","kid":"k"}').toString("base64url");
  const token = (await issuer.token()).replace(/^[^.]+/, header);
  const defaultMs = signingLimits.issuerMs;
  if (/within/.test(cause.source)) lowerLimit("issuerMs", 500);
  const error = await check(token).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: "issuer_unavailable", message: expect.stringMatching(cause) });
  expect(`${error.message} ${issuer.requests}`).not.toMatch(/hunter2|moved/);

  Object.assign(signingLimits, { issuerMs: defaultMs });
  issuer.answers = validAnswers;
  expect(await check(issuer.token())).toMatchObject(known);
});

test.each([
  ["https://issuer.example", "https://keys.example/jwks", true],
  ["https://issuer.example", "http://issuer.example/jwks", false],
  ["https://issuer.example", "http://127.0.0.1/jwks", false],
  ["https://issuer.example", "https://0x7f.1/jwks", false],
  ["http://localhost:1", "http://[::1]:1/jwks", true],
  ["http://localhost:1", "http://keys.example/jwks", false],
])("%s may name %s as its jwks_uri: %s", (issuer, uri, isAllowed) => {
  expect(jwksUrl(issuer, uri) !== undefined).toBe(isAllowed);
});
