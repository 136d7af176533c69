import { randomUUID } from "node:crypto";
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { authLimits } from "../../src/actors/shared/limits.js";
import { jwksCache } from "../../src/actors/signing/jwks-cache.js";
import { readEnvFile } from "../../src/engine/base/env-file.js";
import { LogWriter } from "../../src/engine/log/log-writer.js";
import { connect, keyManager, readAudit, signingKey, trust, version } from "../../src/index.js";
import { serve } from "../../src/server/index.js";
import { Thread } from "../../src/signing/thread.js";
import { callCli, jsonLines, root, startNode } from "../support/cli.js";
import { bytesUnder } from "../support/files.js";
import { lowerLimit } from "../support/limits.js";
import { cleanUp, connectTo, tempFolder } from "../support/nats/servers.js";
import { discoveryPath, json, mainBranch, startIssuer } from "../support/samples/issuer.js";
import { pgpKey, signerOf } from "../support/samples/openpgp.js";

let dataDir: string;
let httpUrl: string;
let env: Record<string, string>;
let key: Awaited<ReturnType<typeof pgpKey>>;
beforeAll(async () => {
  dataDir = tempFolder();
  const server = await serve({ dataDir });
  cleanUp(server.stop);
  [httpUrl, env, key] = [server.httpUrl, readEnvFile(join(dataDir, "env")), await pgpKey()];
});

const commit = "tree 4b825dc\r\nauthor Zoë\n\nA commit\n";
const payload = Buffer.from(commit).toString("base64");

/** A tenant of its own, with the key stored and an issuer trusted. */
async function aTenant(terms = {}) {
  const [tenant, issuer] = [randomUUID(), await startIssuer()];
  const latch = await connect({ dataDir, tenant });
  cleanUp(() => latch.close());
  async function http(method: string, path: string, body?: unknown, bearer = env.LATCHLOG_ADMIN_TOKEN) {
    const response = await fetch(`${httpUrl}${path}${path.includes("?") ? "&" : "?"}tenant=${tenant}`, {
      method,
      headers: bearer ? { Authorization: `Bearer ${bearer}` } : {},
      body: typeof body === "object" ? JSON.stringify(body) : body,
    });
    const { status, headers } = response;
    const isJson = headers.get("Content-Type").includes("json");
    return { status, headers, body: await (isJson ? response.json() : response.text()) };
  }
  const stored = await http("POST", "/admin/keys", { armoredPrivateKey: key.privateKey });
  const trusted = await http("POST", "/admin/subjects", issuer.terms(terms));
  const sign = async (claims = {}, keyId = key.keyId, body = commit) =>
    http("POST", `/sign?keyId=${keyId}`, body, await issuer.token(claims));
  async function attempts() {
    const entries = [];
    for await (const entry of readAudit({ tenant, actor: "signingKey" }, { dataDir })) entries.push(entry);
    return entries.filter(({ command }) => command === "sign");
  }
  return { tenant, issuer, latch, http, stored, trusted, sign, attempts };
}

const outcomeOf = ({ status, body }) => `${status} ${body.error?.code ?? ""}`.trim();

describe("over HTTP", () => {
  test("a job gets a signature that the public key verifies, and the entry names the request", async () => {
    const { http, stored, sign, attempts } = await aTenant();
    expect(stored.body).toMatchObject({ keyId: key.keyId, algorithm: "EdDSA", replaced: false });
    const signed = await sign({}, `0x${stored.body.fingerprint.toLowerCase()}!`);
    const published = await http("GET", `/public-key?keyId=${key.keyId}`, undefined, "");
    expect(signed.headers.get("Content-Type")).toBe("application/pgp-signature");
    expect(await signerOf(signed.body, commit, published.body)).toBe(key.keyId);
    expect(await attempts()).toMatchObject([
      { caller: "_http", correlationId: signed.headers.get("Request-Id"), audit: { subject: mainBranch } },
    ]);
  });

  test("keys and subjects are listed and deleted, with the admin token only", async () => {
    const { http, issuer, trusted, sign } = await aTenant();
    const [keyPath, subjectPath] = [`/admin/keys/${key.keyId}`, `/admin/subjects/${trusted.body.id}`];
    const token = await issuer.token();
    for (const path of ["/admin/keys", "/admin/subjects"]) {
      expect((await http("GET", path, undefined, token)).status).toBe(401);
      expect((await http("POST", path, {}, token)).status).toBe(401);
    }
    for (const path of [keyPath, subjectPath])
      expect((await http("DELETE", path, undefined, token)).status).toBe(401);

    expect((await http("GET", "/admin/keys")).body.items).toMatchObject([{ keyId: key.keyId }]);
    expect((await http("GET", "/admin/subjects")).body).toEqual({ items: [trusted.body] });
    expect(outcomeOf(await http("POST", "/admin/subjects", issuer.terms()))).toBe("409 conflict");
    await http("POST", "/admin/subjects", issuer.terms({ subjectPrefix: "other" }));
    const { next } = (await http("GET", "/admin/subjects?limit=1")).body;
    expect((await http("GET", `/admin/subjects?after=${next}`)).body.items).toHaveLength(1);

    expect((await http("DELETE", keyPath)).body).toEqual({ existed: true });
    expect((await http("DELETE", keyPath)).body).toEqual({ existed: false });
    expect(outcomeOf(await sign())).toBe("404 not_found");
    expect(outcomeOf(await http("GET", `/public-key?keyId=${key.keyId}`))).toBe("404 not_found");
    expect((await http("DELETE", subjectPath)).body).toEqual({ id: subjectPath.split(/[/?]/)[3] });
    expect(outcomeOf(await sign())).toBe("403 untrusted_subject");
  });

  test("each refusal has its own status, and a rate-limited request gets Retry-After", async () => {
    const { http, sign } = await aTenant({ keyIds: [key.keyId], signaturesPerMinute: 1 });
    const path = `/sign?keyId=${key.keyId}`;
    const answers = [
      await http("POST", path, commit, ""),
      await http("POST", path, commit),
      await sign({ exp: 1 }),
      await sign({}, "0123456789ABCDEF"),
      await sign({}, "bot"),
      await sign({}, key.keyId, ""),
      await sign({}, key.keyId, "a".repeat(authLimits.signedBytes + 1)),
      await http("POST", "/admin/keys", { armoredPrivateKey: key.publicKey }),
      await sign({}, key.keyId, "a".repeat(authLimits.signedBytes)),
      await sign({ sub: "repo:acme/app:ref:refs/heads/new" }),
    ];
    expect(answers.map(outcomeOf)).toEqual([
      "401 unauthenticated",
      "401 invalid_token",
      "401 invalid_token",
      "403 key_not_allowed",
      "400 invalid_request",
      "400 invalid_input",
      "413 too_large",
      "400 invalid_private_key",
      "200",
      "429 rate_limited",
    ]);
    expect(Number(answers.at(-1).headers.get("Retry-After"))).toSatisfy((wait) => wait > 1 && wait <= 60);
  });

  test("a body that comes in chunks is signed, up to the limit", async () => {
    const { tenant, issuer } = await aTenant();
    const headers = { Authorization: `Bearer ${await issuer.token()}` };
    const url = `${httpUrl}/sign?keyId=${key.keyId}&tenant=${tenant}`;
    const post = (text: string) =>
      fetch(url, { method: "POST", headers, body: new Blob([text]).stream(), duplex: "half" });
    expect(await signerOf(await (await post(commit)).text(), commit, key.publicKey)).toBe(key.keyId);
    expect((await post("a".repeat(authLimits.signedBytes + 1))).status).toBe(413);
  });

  test("an issuer that is down gives a 503 that says so", async () => {
    const { issuer, sign, attempts } = await aTenant();
    issuer.on(discoveryPath, (response) => response.writeHead(502).end());
    const answer = await sign();
    expect([outcomeOf(answer), answer.headers.get("Retry-After")]).toEqual(["503 issuer_unavailable", "1"]);
    expect(answer.body.error.message).toContain("status 502");
    expect(await attempts()).toEqual([]);
  });

  test("unauthenticated requests beyond the byte limit are rejected, until earlier ones finish", async () => {
    lowerLimit("visitorBytes", 2 * authLimits.signedBytes);
    lowerLimit("issuerMs", 9000);
    const [{ issuer, http, sign }, held] = [await aTenant(), []];
    const large = "a".repeat(authLimits.signedBytes);
    issuer.on("/jwks", (response) => held.push(response));
    const waiting = sign({}, key.keyId, large);
    await expect.poll(() => held.length).toBe(1);
    expect(outcomeOf(await http("POST", `/sign?keyId=${key.keyId}`, large, "a.b.c"))).toBe("503 overloaded");
    json({ keys: [issuer.keys[0].jwk] })(held[0]);
    expect([(await waiting).status, (await sign({}, key.keyId, large)).status]).toEqual([200, 200]);
  });

  test("of concurrent requests, only as many are signed as the bucket has tokens", async () => {
    const { sign, attempts } = await aTenant({ signaturesPerMinute: 3 });
    const answers = await Promise.all(Array.from({ length: 12 }, () => sign()));
    expect(answers.map(({ status }) => status).sort()).toEqual([200, 200, 200, ...Array(9).fill(429)]);
    expect(await attempts()).toHaveLength(12);
  });
});

describe("over NATS", () => {
  test("a plain client is subject to the same checks and the same rate limit", async () => {
    const { tenant, issuer, sign } = await aTenant({ signaturesPerMinute: 1 });
    const nats = await connectTo(env.LATCHLOG_SERVERS, { user: "admin", pass: env.LATCHLOG_PASSWORD });
    async function call(token: string) {
      const command = {
        tenant,
        actor: "signingKey",
        key: key.keyId,
        command: "sign",
        data: { token, payload },
      };
      return (await nats.request("latchlog.call.admin", JSON.stringify(command), { timeout: 20_000 })).json();
    }
    expect((await call("a.b.c")).error.code).toBe("invalid_token");
    expect((await call(await issuer.token({ sub: "stranger" }))).error.code).toBe("untrusted_subject");
    const { result } = await call(await issuer.token());
    expect(await signerOf(result.signature, commit, key.publicKey)).toBe(key.keyId);
    expect((await call(await issuer.token())).error.code).toBe("rate_limited");
    expect((await sign()).status).toBe(429);
  });

  test("no token or signature reaches a stream, whichever lane is asked for", async () => {
    const { issuer, latch } = await aTenant();
    const data = { token: await issuer.token(), payload };
    const request = { actor: "signingKey", key: key.keyId, command: "sign", data };
    expect(await latch.send(request, { lane: "queued" })).toMatchObject({ error: { code: "direct_only" } });
    await expect(latch.enqueue(request)).rejects.toMatchObject({ code: "direct_only" });
    const { signature, payloadSha256 } = await latch.actor(signingKey, key.keyId).sign(data);
    const stored = bytesUnder(dataDir);
    expect(stored).toContain(payloadSha256);
    const secrets = [...data.token.split(".").slice(1), signature.split("\n")[3]];
    expect(secrets.filter((secret) => stored.includes(secret))).toEqual([]);
  });
});

test("a signature is not returned until its entry is committed", async () => {
  cleanUp(vi.restoreAllMocks);
  const { latch, sign } = await aTenant();
  const [append, happened] = [LogWriter.prototype.append, []];
  vi.spyOn(LogWriter.prototype, "append").mockImplementation(async function (time, entries, marks) {
    if (!entries.join().includes("payloadSha256")) return append.call(this, time, entries, marks);
    // Allow time for a premature reply to arrive.
    await latch.apiKeys.create({ name: "meanwhile", scopes: [] });
    await fetch(`${httpUrl}/health`);
    return append.call(this, time, entries, marks).finally(() => happened.push("committed"));
  });
  happened.push((await sign()).status);
  expect(happened).toEqual(["committed", 200]);
});

test.each([
  [
    "trust is removed",
    "401 invalid_token",
    ({ latch, trusted }) => latch.actor(trust, trusted.body.id).remove(),
  ],
  ["key is deleted", "404 not_found", ({ latch }) => latch.actor(signingKey, key.keyId).delete()],
  [
    "key is replaced",
    "200",
    ({ latch }) => latch.actor(signingKey).store({ armoredPrivateKey: key.privateKey }),
  ],
])("when the %s while a signature is being made, the answer is %s", async (_, outcome, change) => {
  cleanUp(vi.restoreAllMocks);
  const [tenantFixture, run] = [await aTenant(), Thread.prototype.run];
  vi.spyOn(Thread.prototype, "run").mockImplementationOnce(async function (...given) {
    await change(tenantFixture);
    return run.apply(this, given);
  });
  expect(outcomeOf(await tenantFixture.sign())).toBe(outcome);
  expect(await tenantFixture.attempts()).toHaveLength(1);
});

test("a request that waits for its issuer holds up no command that is sent with it", async () => {
  lowerLimit("issuerMs", 9000);
  const [{ issuer, latch }, quick, held] = [await aTenant(), await startIssuer(), []];
  await latch.actor(trust).add(quick.terms());
  issuer.on("/jwks", (response) => held.push(response));
  const [slowToken, token] = [await issuer.token(), await quick.token()];
  const signer = latch.actor(signingKey, key.keyId);
  const waiting = signer.sign({ token: slowToken, payload });
  await Promise.all([
    signer.sign({ token, payload }),
    latch.actor(keyManager).ensure({ algorithm: "EdDSA" }, { lane: "direct" }),
    latch.actor(version).next(),
    expect.poll(() => held.length).toBe(1),
  ]);
  json({ keys: [issuer.keys[0].jwk] })(held[0]);
  expect((await waiting).signature).toContain("SIGNATURE");
});

test("the command line manages keys and subjects and signs, reading UTF-16 files with CRLF", async () => {
  const [folder, issuer, locked] = [
    tempFolder(),
    await startIssuer(),
    await pgpKey({ passphrase: " pass wörd" }),
  ];
  const utf16 = (text: string) => Buffer.from(`\uFEFF${text}\n`.replaceAll("\n", "\r\n"), "utf16le");
  const files = { key: locked.privateKey, pass: " pass wörd", token: await issuer.token() };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), utf16(text));
  const cli = (line: string, input?: string | Buffer) =>
    callCli(["signing", ...line.split(" "), "--data-dir", dataDir, "--tenant", "cli"], {
      cwd: folder,
      input,
    });

  const [stored, trusted, binary, misplacedPassphrase] = await Promise.all([
    cli("keys store key --passphrase-file pass"),
    cli(`subjects add repo:acme --issuer ${issuer.url} --audience latchlog --key ${locked.keyId} --json`),
    cli("keys store -", Buffer.from([0x94, 0x58, 4])),
    cli("keys store key --passphrase-file hunter2"),
  ]);
  expect(misplacedPassphrase.stderr).toContain("--passphrase-file names no file");
  expect(misplacedPassphrase.stderr).not.toContain("hunter2");
  expect(stored.stdout).toBe(`stored ${locked.keyId}\n`);
  expect(binary).toMatchObject({ code: 1, stderr: expect.stringContaining("--armor") });
  const [signed, published, keys, subjects] = await Promise.all([
    cli(`sign ${locked.keyId} --token-file token`, commit),
    cli(`public-key ${locked.keyId.toLowerCase()}`),
    cli("keys list"),
    cli("subjects list --json"),
  ]);
  expect(await signerOf(signed.stdout, commit, published.stdout)).toBe(locked.keyId);
  expect(keys.stdout).toMatch(new RegExp(`${locked.keyId} +EdDSA ed25519 .*Release Bot`));
  const { id } = JSON.parse(trusted.stdout);
  expect(jsonLines(subjects.stdout)).toMatchObject([{ id, keyIds: [locked.keyId] }]);
  const deleted = await Promise.all([cli(`keys delete ${locked.keyId}`), cli(`subjects remove ${id}`)]);
  expect(deleted.map(({ stdout }) => stdout)).toEqual([`deleted ${locked.keyId}\n`, `removed ${id}\n`]);
});

describe("latchlog-gpg, copied on its own", () => {
  function run(variables: Record<string, string>, keyId = key.keyId) {
    const copy = join(tempFolder(), "latchlog-gpg.mjs");
    copyFileSync(join(root, "dist/cli/gpg.js"), copy);
    const unset = { ACTIONS_ID_TOKEN_REQUEST_URL: "", ACTIONS_ID_TOKEN_REQUEST_TOKEN: "" };
    const options = { env: { ...unset, LATCHLOG_URL: `${httpUrl}/`, ...variables }, input: commit };
    return startNode([copy, "--status-fd=2", "-bsau", keyId], options).ended;
  }

  test("gets a token as a GitHub job does, and retries after a transient 503", async () => {
    const { tenant, issuer } = await aTenant({ audience: httpUrl });
    const validAnswers = { ...issuer.answers };
    issuer.on("/jwks", (response) => {
      Object.assign(issuer.answers, validAnswers);
      response.writeHead(500).end();
    });
    issuer.on("/token", async (response, { url, headers }) => {
      if (headers.authorization !== "Bearer permit") return response.writeHead(403).end();
      const aud = new URL(url, issuer.url).searchParams.get("audience");
      json({ value: await issuer.token({ aud }) })(response);
    });
    const { stdout, stderr } = await run({
      LATCHLOG_TENANT: tenant,
      ACTIONS_ID_TOKEN_REQUEST_URL: `${issuer.url}/token?api-version=2.0`,
      ACTIONS_ID_TOKEN_REQUEST_TOKEN: "permit",
    });
    expect(stderr).toContain("\n[GNUPG:] SIG_CREATED ");
    expect(await signerOf(stdout, commit, key.publicKey)).toBe(key.keyId);
    expect(issuer.fetches()).toBe(2);
  });

  test("says why it failed, without the token", async () => {
    const { tenant, issuer } = await aTenant();
    const token = await issuer.token({ sub: "stranger" });
    const given = { LATCHLOG_TENANT: tenant, LATCHLOG_OIDC_TOKEN: token };
    const failures = [
      [run(given), /403, untrusted_subject: .*"stranger"/],
      [run(given, "Bot <bot@example.com>"), /user\.signingkey/],
      [run({ ...given, LATCHLOG_URL: httpUrl.replace("http", "ftp") }), /must be an HTTPS URL/],
      [run({ ...given, LATCHLOG_OIDC_TOKEN: `${token}\nx` }), /stray characters/],
      [run({ LATCHLOG_OIDC_TOKEN_FILE: token }), /cannot read the file/],
      [run({}), /no OIDC token/],
    ];
    for (const [ended, cause] of failures) {
      expect(await ended).toMatchObject({ code: 2, stdout: "", stderr: expect.stringMatching(cause) });
      expect((await ended).stderr).not.toContain(token);
    }
  });
});

test("OpenPGP.js is loaded neither by the client nor on a host's own thread", async () => {
  const hook = `export function resolve(name, context, next) { if (name === "openpgp") throw new Error("loaded"); return next(name, context) }`;
  const program = `
    (await import("node:module")).register(${JSON.stringify(`data:text/javascript,${hook}`)});
    await Promise.all([import("./dist/index.js"), import("./dist/server/index.js")]);
    const { unlockKey, signDetached } = await import("./dist/signing/openpgp.js");
    const { signal } = new AbortController();
    const { privateKey } = await unlockKey(process.env.KEY, undefined, Date.now(), signal);
    console.log((await signDetached(privateKey, Buffer.from("a"), Date.now(), signal)).split("\\n")[0]);
    console.log(await import("openpgp").catch(({ message }) => message));`;
  const options = { cwd: root, env: { KEY: key.privateKey } };
  const run = await startNode(["--input-type=module", "-e", program], options).ended;
  expect(run).toMatchObject({ code: 0, stdout: "-----BEGIN PGP SIGNATURE-----\nloaded\n" });
});

// This test must be last: after it resets the modules, the host no longer uses the ones that this file
// imported.
test("a process that has never asked the issuer takes its keys from the shared cache", async () => {
  const { issuer, latch, sign } = await aTenant();
  await sign();
  const cache = latch.actor(jwksCache, issuer.url);
  await expect.poll(() => cache.get().catch(() => {})).toMatchObject({ keys: [issuer.keys[0].jwk] });
  vi.resetModules();
  const { IssuerKeys } = await import("../../src/signing/issuer-keys.js");
  const shared = vi.spyOn(IssuerKeys.prototype, "readShared");
  expect((await sign()).status).toBe(200);
  expect([shared.mock.calls.length, issuer.fetches()]).toEqual([1, 1]);
});
