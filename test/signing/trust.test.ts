import { hash } from "node:crypto";
import { SignJWT, UnsecuredJWT } from "jose";
import { beforeAll, describe, expect, test } from "vitest";
import { builtInActors } from "../../src/actors/index.js";
import { jwksCache } from "../../src/actors/signing/jwks-cache.js";
import { lacksGitHubIds } from "../../src/actors/signing/trust.js";
import { signingKey, trust } from "../../src/index.js";
import { Scenario } from "../../src/testing/index.js";
import { lowerLimit } from "../support/limits.js";
import { audience, issuerKeyPair, mainBranch, startIssuer } from "../support/samples/issuer.js";
import { pgpKey } from "../support/samples/openpgp.js";

let issuer: Awaited<ReturnType<typeof startIssuer>>;
let key: Awaited<ReturnType<typeof pgpKey>>;
beforeAll(async () => {
  [issuer, key] = await Promise.all([startIssuer(), pgpKey({ keyExpirationTime: 400 })]);
});

const payload = Buffer.from("tree 4b825dc\n").toString("base64");
const seconds = (from = 0) => Math.floor(Date.now() / 1000) + from;

async function trusting(...entries: object[]) {
  const scenario = new Scenario({ actors: builtInActors, now: Date.now() });
  const store = () => scenario.of(signingKey).whenAsync("store", { armoredPrivateKey: key.privateKey });
  await store();
  const ids = entries.map((more) => scenario.of(trust).when("add", issuer.terms(more)).result.id);
  const present = (token: string, keyId = key.keyId, tenant?: string) =>
    scenario.of(signingKey, { key: keyId, tenant }).whenAsync("sign", { token, payload });
  const sign = async (claims = {}, keyId?: string) => present(await issuer.token(claims), keyId);
  const codeFor = async (sub: string) => (await sign({ sub })).refusal?.code ?? "ok";
  const attempts = () => scenario.entries.filter(({ command }) => command === "sign");
  return { scenario, ids, store, present, sign, codeFor, attempts };
}

describe("a prefix", () => {
  test.each([
    ["repo:acme/app", "repo:acme/app", "ok"],
    ["repo:acme/app", "repo:acme/app:pull_request", "ok"],
    ["repo:acme/app", "repo:acme/app@42:ref:refs/heads/main", "ok"],
    ["repo:acme", "repo:acme/app:pull_request", "ok"],
    ["repo:acme/", "repo:acme/app:pull_request", "ok"],
    ["repo:acme/app", "repo:acme/app-evil:pull_request", "untrusted_subject"],
    ["repo:acme", "repo:acme.evil/app", "untrusted_subject"],
    ["repo:acme/app", "repo:Acme/app", "untrusted_subject"],
    ["repo:acme/app", "repo:evil/x:ref:repo:acme/app", "untrusted_subject"],
    ["repo:acme/app:", "repo:acme/app", "untrusted_subject"],
  ])("%s against the subject %s gives %s", async (subjectPrefix, subject, code) => {
    expect(await (await trusting({ subjectPrefix })).codeFor(subject)).toBe(code);
  });

  test("that is exact covers no longer subject", async () => {
    const { codeFor } = await trusting({ subjectPrefix: mainBranch, exact: true });
    expect([await codeFor(mainBranch), await codeFor(`${mainBranch}@2`)]).toEqual([
      "ok",
      "untrusted_subject",
    ]);
  });
});

describe("a GitHub repository", () => {
  const [named, withIds] = ["repo:acme/app", "repo:acme@123/app@456"];
  /** A token for the main branch in each of GitHub's two forms. Both forms have the IDs as claims. */
  const tokensOf = (ownerId: string, id: string) =>
    [named, `repo:acme@${ownerId}/app@${id}`].map((repository) => ({
      sub: `${repository}:ref:refs/heads/main`,
      repository_owner_id: ownerId,
      repository_id: id,
    }));

  test.each([
    [withIds, "123", "456", [true, true]],
    [withIds, "999", "456", [false, false]],
    [withIds, "123", "4567", [false, false]],
    [`${withIds}:ref:refs/heads/main`, "123", "456", [true, true]],
    [`${withIds}:ref:refs/heads/next`, "123", "456", [false, false]],
    ["repo:acme@123", "123", "789", [true, true]],
    ["repo:acme@123", "1234", "456", [false, false]],
    [named, "999", "789", [true, false]],
    ["repo:acme/", "999", "789", [true, false]],
  ])(
    "trusted as %s, with the IDs %s and %s, may sign in each form: %j",
    async (prefix, owner, id, allowed) => {
      const { sign } = await trusting({ subjectPrefix: prefix, exact: prefix.includes(":ref:") });
      const results = await Promise.all(tokensOf(owner, id).map((claims) => sign(claims)));
      expect(results.map(({ refusal }) => refusal?.code)).toEqual(
        allowed.map((is) => (is ? undefined : "untrusted_subject")),
      );
    },
  );

  test("that is named without its owner's ID gets a warning", () => {
    const warned = ["repo:acme", "repo:acme@", named, "repo:acme/app@456", "repo:acme@123", withIds].map(
      (subjectPrefix) =>
        lacksGitHubIds({ issuer: "https://token.actions.githubusercontent.com", subjectPrefix }),
    );
    expect(warned).toEqual([true, true, true, true, false, false]);
  });

  test("whose token has no valid IDs does not match a prefix with IDs", async () => {
    const { sign } = await trusting({ subjectPrefix: "repo:acme@123" });
    for (const claims of [{}, { repository_owner_id: "123/x", repository_id: "456" }])
      (await sign(claims)).thenRefused("untrusted_subject");
  });

  test("has one rate limit for both forms, and the most specific entry sets it", async () => {
    const { sign } = await trusting(
      { subjectPrefix: "repo:acme@123456789" },
      { subjectPrefix: "repo:acme@123456789/app", signaturesPerMinute: 1 },
      { subjectPrefix: `${named}:environment:release`, signaturesPerMinute: 2 },
    );
    const [old, current] = tokensOf("123456789", "456");
    const release = { ...old, sub: `${named}:environment:release` };
    (await sign(old)).thenAccepted();
    (await sign(current)).thenRefused("rate_limited");
    for (const _ of [1, 2]) (await sign(release)).thenAccepted();
    (await sign(release)).thenRefused("rate_limited", /2 times/);
  });

  test("that is not trusted is told its subject with the IDs, which the audit entry also has", async () => {
    const { sign, attempts } = await trusting({ subjectPrefix: "repo:other" });
    const [{ sub, ...ids }] = tokensOf("123", "456");
    (await sign({ sub, ...ids })).thenRefused("untrusted_subject", /repo:acme@123\/app@456:ref/);
    expect(attempts()).toMatchObject([{ audit: { subject: sub, metadata: { claims: ids } } }]);
  });
});

test.each([
  [{ issuer: "http://issuer.example" }, /HTTPS/],
  [{ issuer: "http://127.0.0.1.example" }, /HTTPS/],
  [{ issuer: "https://user:secret@issuer.example" }, /no login/],
  [{ issuer: "https://issuer.example?a" }, /query/],
  [{ issuer: "issuer.example" }, /HTTPS/],
  [{ subjectPrefix: "" }, /subjectPrefix/],
  [{ subjectPrefix: "repo:acme/*" }, /wildcard/],
  [{ issuer: "https://token.actions.githubusercontent.com", subjectPrefix: "repo:" }, /everybody/],
  [{ issuer: "https://gitlab.com", subjectPrefix: "project_path" }, /everybody/],
  [{ audience: "latchlog " }, /no space/],
  [{ keyIds: [] }, /keyIds/],
  [{ keyIds: ["A7FD15E1"] }, /16 hex digits/],
  [{ expiresAt: 1 }, /has passed/],
])("trust in %j is refused", (more, cause) => {
  new Scenario().of(trust).when("add", issuer.terms(more)).thenRefused("invalid_input", cause);
});

test("a trust rule cannot be added twice, and ends when it is removed or expires", async () => {
  const { scenario, ids, codeFor } = await trusting(
    {},
    { subjectPrefix: "b", expiresAt: Date.now() + 60_000 },
    { subjectPrefix: "c" },
  );
  scenario.of(trust).when("add", issuer.terms()).thenRefused("conflict");
  expect([await codeFor(mainBranch), await codeFor("b")]).toEqual(["ok", "ok"]);
  scenario.of(trust, ids[0]).when("remove").after(60_000);
  expect([await codeFor(mainBranch), await codeFor("b")]).toEqual(["untrusted_subject", "untrusted_subject"]);
});

test("audience, subject and key must all match one trust rule, in the request's tenant", async () => {
  const other = "0123456789ABCDEF";
  const { sign, present } = await trusting(
    { keyIds: [other] },
    { subjectPrefix: "repo:acme/lib", audience: "lib", keyIds: [`0x${key.keyId.toLowerCase()}`] },
  );
  (await sign()).thenRefused("key_not_allowed");
  (await sign({}, other)).thenRefused("not_found");
  (await sign({ aud: "lib" })).thenRefused("untrusted_subject");
  (await sign({ sub: "repo:acme/lib" })).thenRefused("untrusted_subject");
  const token = await issuer.token({ sub: "repo:acme/lib", aud: ["x", "lib"] });
  (await present(token)).thenAccepted();
  (await present(token, key.keyId, "another")).thenRefused("invalid_token", /issuer is not trusted/);
});

test("a signature's entry says who signed what, and holds neither signature nor token", async () => {
  const { present, attempts, ids } = await trusting({});
  const token = await issuer.token({ jti: "j-1", run_id: 7, email: "private@example.com" });
  const { payloadSha256 } = (await present(token)).result;
  expect(payloadSha256).toBe(hash("sha256", "tree 4b825dc\n"));
  const [entry] = attempts();
  expect(entry).toMatchObject({ key: key.keyId, audit: { issuer: issuer.url, subject: mainBranch } });
  expect(entry.audit.metadata).toEqual({
    payloadSha256,
    payloadBytes: 13,
    trustId: ids[0],
    claims: { jti: "j-1", run_id: "7" },
    signerFingerprint: expect.stringContaining(key.keyId),
  });
  expect(JSON.stringify(entry)).not.toMatch(new RegExp(`SIGNATURE|${token.split(".")[2]}`));
});

test.each([
  ["invalid_token", /expired/, { exp: seconds(-60) }],
  ["invalid_token", /not valid yet/, { nbf: seconds(300) }],
  ["invalid_token", /exp is missing/, { exp: undefined }],
  ["invalid_token", /another audience/, { aud: "other" }],
  ["invalid_token", /another audience/, { aud: undefined }],
  ["untrusted_subject", /"stranger"/, { sub: "stranger" }],
])("a genuine token is refused as %s, %s, with an entry", async (code, cause, claims) => {
  const { sign, attempts } = await trusting({});
  (await sign(claims)).thenRefused(code, cause);
  const audit = { issuer: issuer.url, subject: claims.sub ?? mainBranch, metadata: { payloadBytes: 13 } };
  expect(attempts()).toMatchObject([{ error: { code }, audit }]);
});

test("an unverifiable token is rejected with no entry, and an untrusted issuer is never contacted", async () => {
  lowerLimit("issuerRefetchMs", 0);
  const [{ present, attempts }, untrustedIssuer] = await Promise.all([trusting({}), startIssuer()]);
  const claims = { iss: issuer.url, aud: audience, sub: mainBranch, exp: seconds(60) };
  const [{ kid, jwk }] = issuer.keys;
  const [header, , signature] = (await issuer.token({ sub: "stranger" })).split(".");
  const symmetric = new SignJWT(claims).setProtectedHeader({ alg: "HS256", kid });
  for (const [token, cause] of [
    ["a.b.c", /not a JWT/],
    [new UnsecuredJWT(claims).encode(), /algorithm/],
    [await symmetric.sign(Buffer.from(JSON.stringify(jwk))), /algorithm/],
    [await issuer.token({}, issuerKeyPair("ES256", kid)), /not signed by/],
    [await issuer.token({ exp: 1 }, issuerKeyPair()), /not signed by/],
    [[header, (await issuer.token()).split(".")[1], signature].join("."), /not signed by/],
    [await issuer.token({ sub: undefined }), /needs a subject/],
    [await untrustedIssuer.token(), /issuer is not trusted/],
    [await issuer.token({ iss: `${issuer.url}/` }), /issuer is not trusted/],
  ]) {
    (await present(token)).thenRefused("invalid_token", cause);
  }
  expect([attempts(), untrustedIssuer.requests]).toEqual([[], []]);
});

describe("the rate limit", () => {
  test.each([
    ["repo:acme/", "repo:acme/app:ref:refs/heads/"],
    ["repo:acme/app", "repo:acme/app:ref:refs/heads/"],
    ["repo:acme/app:ref:refs/heads/", "repo:acme/app:ref:refs/heads/"],
    ["project_path:acme", "project_path:acme/team/app:ref_type:branch:ref:"],
    ["org/1/project/2", "org/1/project/2/vcs-ref/"],
  ])("under %s is not reset by a new branch", async (subjectPrefix, start) => {
    const { scenario, codeFor, sign } = await trusting({ subjectPrefix, signaturesPerMinute: 2 });
    expect([await codeFor(`${start}a`), await codeFor(`${start}b`)]).toEqual(["ok", "ok"]);
    const { refusal } = await sign({ sub: `${start}c` });
    expect(refusal).toMatchObject({ code: "rate_limited", details: { retryAfterMs: 30_000 } });
    scenario.after(30_000);
    expect(await codeFor(`${start}d`)).toBe("ok");
  });

  test("is separate for each repository, and refused tokens do not count", async () => {
    const { codeFor, sign } = await trusting({ subjectPrefix: "repo:acme", signaturesPerMinute: 1 });
    (await sign({ exp: seconds(-60) })).thenRefused("invalid_token");
    const codes = [await codeFor(mainBranch), await codeFor(mainBranch), await codeFor("repo:acme/lib:a")];
    expect(codes).toEqual(["ok", "rate_limited", "ok"]);
  });

  test("on logged refusals is separate for trusted and untrusted subjects", async () => {
    lowerLimit("refusedSignings", 2);
    const { codeFor, attempts } = await trusting({ signaturesPerMinute: 1 });
    for (const subject of ["a", "b", "c"]) expect(await codeFor(subject)).toBe("untrusted_subject");
    expect(await codeFor(mainBranch)).toBe("ok");
    for (let i = 0; i < 3; i++) expect(await codeFor(mainBranch)).toBe("rate_limited");
    const codes = attempts().map(({ error }) => error?.code);
    expect(codes).toEqual([
      "untrusted_subject",
      "untrusted_subject",
      undefined,
      "rate_limited",
      "rate_limited",
    ]);
  });
});

test("an expired key cannot sign", async () => {
  const { scenario, sign } = await trusting({});
  scenario.after(340_000);
  (await sign()).thenRefused("key_expired");
});

test("no caller can put keys into an issuer's cache", () => {
  const cache = new Scenario().of(jwksCache, { key: issuer.url, caller: "admin" });
  cache
    .when("put", { keys: [issuerKeyPair().jwk] })
    .thenRefused("forbidden")
    .thenState(undefined);
});
