import { execFile } from "node:child_process";
import { createDecipheriv } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { beforeAll, expect, test } from "vitest";
import { readEnvFile } from "../../src/engine/base/env-file.js";
import { unwrapKey } from "../../src/engine/keyring/keyring.js";
import { jsonLines, root, runCli, serveCli } from "../support/cli.js";
import { bytesUnder, wrappedKeysUnder } from "../support/files.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import { mainBranch, startIssuer } from "../support/samples/issuer.js";
import { secretsOf } from "../support/samples/openpgp.js";

const program = join(root, "dist/cli/gpg.js");
const passphrase = "correct horse battery staple";

let dataDir: string;
let server: Awaited<ReturnType<typeof serveCli>>;
let issuer: Awaited<ReturnType<typeof startIssuer>>;
/** Keys are generated on `owner`. Commits are verified on `verifier`, which never has a private key. */
let owner: ReturnType<typeof machine>;
let verifier: ReturnType<typeof machine>;

/** Creates a separate home folder for git and GnuPG. The GnuPG agent stops when the test ends. */
function machine() {
  const home = tempFolder();
  const env = { PATH: process.env.PATH, HOME: home, GNUPGHOME: home, GIT_CONFIG_NOSYSTEM: "1", LC_ALL: "C" };
  writeFileSync(join(home, "gpg-agent.conf"), "s2k-count 65536\n");
  writeFileSync(join(home, "gpg.conf"), "disable-dirmngr\n");
  function run(command: string, args: string[], { input, cwd = home, variables } = {}) {
    const running = promisify(execFile)(command, args, { cwd, env: { ...env, ...variables } });
    running.child.stdin.on("error", () => {}).end(input);
    return running;
  }
  cleanUp(() => run("gpgconf", ["--kill", "all"]));
  return { home, run };
}

async function admin(method: string, path: string, body?: object) {
  const headers = { Authorization: `Bearer ${readEnvFile(join(dataDir, "env")).LATCHLOG_ADMIN_TOKEN}` };
  const response = await fetch(`${server.info.httpUrl}${path}`, {
    method,
    headers,
    body: JSON.stringify(body),
  });
  const answer = await response.json();
  expect(response.status, JSON.stringify(answer)).toBe(200);
  return answer;
}

beforeAll(async () => {
  [dataDir, owner, verifier] = [tempFolder(), machine(), machine()];
  [server, issuer] = await Promise.all([serveCli(["--data", dataDir]), startIssuer("RS256")]);
  await admin("POST", "/admin/subjects", issuer.terms());
});

let serial = 0;

/** Makes a key with GnuPG and stores it. `signer` is the fingerprint of the part that should sign. */
async function storedKey({ primary, subkey, passphrase = "", exported = "--export-secret-keys" }) {
  const unlocked = ["--batch", "--pinentry-mode", "loopback", "--passphrase", passphrase];
  const gpg = async (...args: string[]) => (await owner.run("gpg", [...unlocked, ...args])).stdout;
  const email = `bot${serial++}@example.com`;
  const fingerprints = async () =>
    Array.from((await gpg("--with-colons", "-K", email)).matchAll(/^fpr:+(\w+):/gm), ([, each]) => each);
  await gpg("--quick-generate-key", `Bot <${email}>`, primary, subkey ? "cert" : "sign", "1y");
  const [fingerprint] = await fingerprints();
  await gpg("--quick-add-key", fingerprint, "cv25519", "encr");
  if (subkey) await gpg("--quick-add-key", fingerprint, subkey, "sign", "6m");
  const armoredPrivateKey = await gpg("--armor", exported, fingerprint);
  const { keyId } = await admin("POST", "/admin/keys", {
    armoredPrivateKey,
    passphrase: passphrase || undefined,
  });
  const signer = subkey ? (await fingerprints()).at(-1) : fingerprint;
  return { keyId, email, fingerprint, signer, armoredPrivateKey };
}

/** A repository that is set up as the guide says, in a job that has a token and no key. */
async function job({ keyId, email }, claims = {}) {
  const { home, run } = machine();
  const cwd = join(home, "repository");
  mkdirSync(cwd);
  const variables = { LATCHLOG_URL: server.info.httpUrl, LATCHLOG_OIDC_TOKEN: await issuer.token(claims) };
  const git = (...args: string[]) => run("git", args, { cwd, variables });
  await git("init", "--quiet");
  const settings = {
    "user.name": "Bot",
    "user.email": email,
    "user.signingkey": keyId,
    "gpg.program": program,
  };
  for (const setting of Object.entries(settings)) await git("config", ...setting);
  return { git, cwd, token: variables.LATCHLOG_OIDC_TOKEN };
}

const audit = async (...flags: string[]) =>
  (await runCli(["audit", "replay", "--json", "--data-dir", dataDir, ...flags])).stdout;

test.each([
  ["an RSA key", { primary: "rsa3072" }],
  ["an Ed25519 key", { primary: "ed25519" }],
  ["an ECDSA key", { primary: "nistp256" }],
  ["a signing subkey", { primary: "ed25519", subkey: "rsa2048" }],
  ["a passphrase-protected key", { primary: "rsa2048", passphrase }],
  [
    "a protected subkey whose primary key stays offline",
    { primary: "ed25519", subkey: "ed25519", passphrase, exported: "--export-secret-subkeys" },
  ],
])("git commit -S signs with %s, and GnuPG verifies it", async (_, kind) => {
  const key = await storedKey(kind);
  const { git, cwd } = await job(key);
  await git("commit", "-S", "--allow-empty", "-m", "Größe\n\nWith a body");
  await git("tag", "-s", "-m", "A release", "v1");

  const verify = (gpg: string, ...args: string[]) =>
    verifier.run("git", ["-c", `gpg.program=${gpg}`, ...args], { cwd });
  await expect(verify("gpg", "verify-commit", "HEAD")).rejects.toThrow("No public key");
  const input = await (await fetch(`${server.info.httpUrl}/public-key?keyId=${key.keyId}`)).text();
  await verifier.run("gpg", ["--batch", "--import"], { input });
  const valid = new RegExp(`VALIDSIG ${key.signer} .* ${key.fingerprint}`);
  expect((await verify("gpg", "verify-commit", "--raw", "HEAD")).stderr).toMatch(valid);
  expect((await verify(program, "verify-tag", "--raw", "v1")).stderr).toMatch(valid);

  const { stdout: object } = await git("cat-file", "commit", "HEAD");
  const changed = { cwd, input: object.replace("body", "bomb") };
  const forged = await verifier.run("git", ["hash-object", "-w", "-t", "commit", "--stdin"], changed);
  await expect(verify(program, "verify-commit", forged.stdout.trim())).rejects.toThrow("BAD signature");
});

test("a commit's digest is in the audit log, and an untrusted job makes no commit", async () => {
  const key = await storedKey({ primary: "ed25519" });
  const [trusted, untrusted] = [await job(key), await job(key, { sub: "repo:acme/app-fork:pull_request" })];
  await trusted.git("commit", "-S", "--allow-empty", "-m", "Signed");
  await expect(untrusted.git("commit", "-S", "--allow-empty", "-m", "Not")).rejects.toThrow("failed to sign");
  const [recipe] = /^digest=.*/m.exec(
    readFileSync(join(root, "docs/guides/build/commit-signing.md"), "utf8"),
  );
  const digest = await verifier.run("sh", ["-c", `${recipe}; echo $digest`], { cwd: trusted.cwd });
  const payloadSha256 = digest.stdout.trim();
  expect(jsonLines(await audit("--key", key.keyId))).toMatchObject([
    { command: "store" },
    { command: "sign", audit: { issuer: issuer.url, subject: mainBranch, metadata: { payloadSha256 } } },
    { command: "sign", error: { code: "untrusted_subject" } },
  ]);
});

test("no secret is in the data folder, the audit log, an export, a backup or the server's log", async () => {
  const key = await storedKey({ primary: "rsa2048", subkey: "ed25519", passphrase });
  const wrong = { armoredPrivateKey: key.armoredPrivateKey, passphrase: "a mistyped passphrase" };
  await expect(admin("POST", "/admin/keys", wrong)).rejects.toThrow("wrong_passphrase");
  const { git, token } = await job(key);
  await git("commit", "-S", "--allow-empty", "-m", "Signed");
  const backups = tempFolder();
  expect(await runCli(["backup", join(backups, "copy"), "--data-dir", dataDir])).toMatchObject({ code: 0 });

  const secrets = [
    ...(await secretsOf(key.armoredPrivateKey, passphrase)),
    wrong.passphrase,
    token.split(".")[2],
  ];
  const run = (...args: string[]) => runCli(["audit", ...args, "--data-dir", dataDir]);
  // This builds the index, which is in the data folder.
  const found = (await run("query", "--key", key.keyId, "--json")).stdout;
  expect(jsonLines(found)).toMatchObject([{ action: "signingKey.sign" }, { action: "signingKey.store" }]);
  const exports = tempFolder();
  for (const name of ["log.jsonl", "log.csv", "log.archive"]) {
    expect(await run("export", join(exports, name))).toMatchObject({ code: 0 });
    expect(readFileSync(join(exports, name), "utf8")).toContain(key.keyId);
  }
  const places = [bytesUnder(dataDir), await audit(), bytesUnder(backups), bytesUnder(exports)];
  for (const place of places) expect(place).toContain(key.fingerprint);
  const everything = [...places, server.output.stdout, server.output.stderr].join();
  expect(secrets.filter((secret) => everything.includes(secret))).toEqual([]);
});

test("a deleted key cannot be decrypted, even with the master key and the whole data folder", async () => {
  const key = await storedKey({ primary: "ed25519" });
  const [{ events }] = jsonLines(await audit("--key", key.keyId));
  const sealed = Buffer.from(events[0].data.privateKey.data, "base64");
  const masterKey = Buffer.from(readFileSync(join(dataDir, "master.key"), "utf8"), "base64");
  const opened = () =>
    wrappedKeysUnder(dataDir).flatMap(({ id, data }) => {
      try {
        const decipher = createDecipheriv(
          "aes-256-gcm",
          unwrapKey(id, data, masterKey),
          sealed.subarray(0, 12),
        );
        decipher.setAAD(Buffer.from("default")).setAuthTag(sealed.subarray(-16));
        return Buffer.concat([decipher.update(sealed.subarray(12, -16)), decipher.final()]).toString(
          "latin1",
        );
      } catch {
        return [];
      }
    });
  const [before] = opened();
  expect((await secretsOf(key.armoredPrivateKey)).some((secret) => before.includes(secret))).toBe(true);

  await admin("DELETE", `/admin/keys/${key.keyId}`);
  await expect.poll(opened).toEqual([]);
  await expect((await job(key)).git("commit", "-S", "--allow-empty", "-m", "Not")).rejects.toThrow(
    "failed to sign",
  );
});
