import { beforeAll, expect, test } from "vitest";
import { apiKeyIndex } from "../../src/index.js";
import { startTestServer, type TestServer } from "../../src/testing/index.js";
import { callCli, jsonLines, runCli } from "../support/cli.js";
import { outcomeOf } from "../support/followers.js";
import { cleanUp } from "../support/nats/servers.js";
import { sha } from "../support/samples/keys.js";

let server: TestServer;
beforeAll(async () => {
  server = await startTestServer();
  cleanUp(server.stop);
});

/** The command line and a running service, in a tenant of their own. */
async function setUp(tenant: string) {
  const run = (line: string, input?: string | Buffer, start = callCli) =>
    start([...line.split(" "), "--data-dir", server.dataDir, "--tenant", tenant], { input });
  const json = async (line: string) => jsonLines((await run(`${line} --json`)).stdout);
  return { run, json, latch: await server.connect({ tenant }) };
}

test("a key is created, verified, listed and revoked", async () => {
  const { run, json, latch } = await setUp("story");
  const keys = await latch.follow(apiKeyIndex);
  const { stdout } = await run("keys create --name ci --scope read --scope write");
  const [, id, secret] = /^id +(\S+)\nsecret +(lk_\S+)\n$/.exec(stdout);

  const piped = Buffer.from(`\ufeff${secret}\r\n`, "utf16le");
  expect(await run("keys verify --scope write", piped, runCli)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(`^valid\nid +${id}\n`),
  });
  expect(await run(`keys verify ${secret} --scope write --scope delete`)).toMatchObject({
    code: 1,
    stdout: "invalid: missing_scope\n",
  });
  expect((await run("keys list")).stdout).toMatch(
    new RegExp(`${id} +ci +${secret.slice(0, 10)} +active +read,write`),
  );
  expect((await run(`keys revoke ${id}`)).stdout).toBe(`revoked ${id} everywhere\n`);
  expect(outcomeOf(keys.verify(secret))).toBe("revoked");
  expect(await run(`keys verify ${secret} --json`)).toMatchObject({
    code: 1,
    stdout: '{"valid":false,"reason":"revoked"}\n',
  });
  const [listed] = await json("keys list --include-revoked");
  expect(listed).toMatchObject({ id, status: "revoked" });
  expect(listed).not.toHaveProperty("lastUsedAt");
});

test("a first key is changed, frozen with its owner, disabled and rotated", async () => {
  const { run, json, latch } = await setUp("changes");
  const keys = await latch.follow(apiKeyIndex);
  const [{ id, secret }] = await json("keys create --first --name root --rate-limit 60 --expires 2999-01-31");
  await run(`keys update ${id} --owner ada --no-expires`);
  expect(keys.verify(secret).key).toMatchObject({
    scopes: ["admin"],
    rateLimitPerMinute: 60,
    expiresAt: undefined,
  });
  for (const [line, expected] of [
    ["subjects freeze ada --reason left", "frozen"],
    ["subjects unfreeze ada", "valid"],
    [`keys disable ${id}`, "disabled"],
    [`keys enable ${id}`, "valid"],
  ]) {
    await run(line);
    expect(outcomeOf(keys.verify(secret)), line).toBe(expected);
  }
  const [next] = await json(`keys rotate ${id} --overlap 0 --secret-prefix dk_`);
  expect((await keys.verifyFresh(next.secret)).key).toMatchObject({
    owner: "ada",
    prefix: next.secret.slice(0, 10),
  });
  expect((await run(`keys get ${id}`)).stdout).toMatch(/^status +expired$/m);
});

test.each([
  ["freeze", "froze"],
  ["unfreeze", "unfroze"],
])("subjects %s says when the subject has no keys in the tenant", async (verb, done) => {
  const { run, latch } = await setUp(verb);
  await latch.apiKeys.create({ name: "k", scopes: [], owner: "ada" });
  await latch.apiKeys.create({ name: "k", scopes: [], owner: "adda" }, { tenant: "elsewhere" });
  expect([await run(`subjects ${verb} ada`), await run(`subjects ${verb} adda`)]).toEqual([
    { code: 0, stdout: `${done} ada everywhere\n`, stderr: "" },
    {
      code: 0,
      stdout: `${done} adda everywhere\n`,
      stderr: expect.stringContaining(`"adda" has no keys in the tenant "${verb}"`),
    },
  ]);
});

test("a misspelt webhook type is pointed out", async () => {
  const { run } = await setUp("types");
  const types = "apiKey.revoked,permission.*,apikey.*";
  const registered = await run(`webhooks register crm https://crm.invalid/ --type ${types}`);
  expect(registered.stderr.match(/^\S+(?= matches only events that you publish)/gm)).toEqual(["apikey.*"]);
  expect((await run("webhooks update crm --type session.end")).stderr).toMatch(
    /^session\.end .* session\.ended/,
  );
});

test("keys list, and the search for a subject's keys, continue past the first page", async () => {
  const { run, json, latch } = await setUp("many");
  await latch.apiKeys.create({ name: "oldest", scopes: [], owner: "ada" });
  await Promise.all(Array.from({ length: 1002 }, () => latch.apiKeys.create({ name: "k", scopes: [] })));
  expect(
    new Set((await json("keys list --unused-since tomorrow --limit 1001")).map(({ id }) => id)).size,
  ).toBe(1001);
  expect((await run("subjects freeze ada")).stderr).toBe("");
});

test.each([
  ["keys revoke nobody", 1, "not_found"],
  ["keys update k-1", 2, "say what to change"],
  ["keys verify", 2, "standard input is empty"],
  ["peers update nobody --name x", 1, "not_found"],
  ["peers remove nobody", 1, "not_found"],
  ["grants remove nobody", 1, "not_found"],
  ["webhooks remove nobody", 1, "not_found"],
  ["webhooks deliveries nobody", 1, "not_found"],
  ["records scan nothing", 1, "unknown_family"],
  ["records delete nothing k", 1, "unknown_family"],
])("%s fails, and says why", async (line, code, message) => {
  const { run } = await setUp("faults");
  expect(await run(line)).toMatchObject({ code, stdout: "", stderr: expect.stringContaining(message) });
});

test("a peer changed from the command line reaches a running process", async () => {
  const { run, json, latch } = await setUp("peers");
  const peers = await latch.peers();
  await run(`peers add w --fingerprint ed25519:a --token-hash ${sha("t")} --scope push --resource repos=x,y`);
  expect(peers.resolveToken("t")).toEqual({ id: "w", scopes: ["push"], resources: { repos: ["x", "y"] } });
  await run("peers update w --fingerprint ed25519:b --no-token-hash");
  expect([peers.resolveFingerprint("ed25519:a"), peers.resolveToken("t")]).toEqual([undefined, undefined]);
  expect(peers.resolveFingerprint("ed25519:b").scopes).toEqual(["push"]);
  await run("peers update w --no-enabled");
  expect(peers.resolveFingerprint("ed25519:b")).toBeUndefined();
  expect(await json("peers list")).toMatchObject([{ id: "w", enabled: false }]);
  await run("peers remove w");
  expect(peers.list()).toEqual([]);
});
