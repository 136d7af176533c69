import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { apiKeyIndex, connect, keyManager } from "../../src/index.js";
import { serve } from "../../src/server/index.js";
import { startTestServer } from "../../src/testing/index.js";
import { runCli } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats, tempFolder } from "../support/nats/servers.js";

let file: string;
let keyFile: string;
let secret: string;

beforeAll(async () => {
  const server = await startTestServer();
  cleanUp(server.stop);
  const latch = await server.connect();
  ({ secret } = await latch.apiKeys.create({ name: "ci", scopes: [] }));
  await latch.actor(keyManager).ensure({ algorithm: "ES256" });
  [file, keyFile] = [join(tempFolder(), "latchlog.backup"), join(server.dataDir, "master.key")];
  const { code, stdout, stderr } = await runCli(["backup", file, "--data-dir", server.dataDir]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  expect(stdout).toMatch(/^Backed up \d+ commits of \d+ partitions and 3 keys/);
});

test("the embedded server's backup holds no secret, and restores once into an empty folder", async () => {
  const masterKey = readFileSync(keyFile, "utf8").trim();
  expect([secret, masterKey].filter((text) => readFileSync(file).includes(text))).toEqual([]);
  const dataDir = join(tempFolder(), "data");
  const args = ["restore", file, "--data-dir", dataDir, "--master-key-file", keyFile];
  expect(await runCli(args)).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/fresh JWT signing key is in use for 1 tenant.*revoke them again/s),
  });
  expect(await runCli(args)).toMatchObject({ code: 1, stderr: expect.stringContaining("not_empty") });

  cleanUp((await serve({ dataDir })).stop);
  const latch = await connect({ dataDir });
  cleanUp(() => latch.close());
  expect((await latch.follow(apiKeyIndex)).verify(secret).valid).toBe(true);
});

test("a backup restores into an existing NATS, under another namespace", async () => {
  const { url } = await startTestNats();
  const target = deploymentOn(url);
  const env = { LATCHLOG_MASTER_KEY: readFileSync(keyFile, "utf8") };
  const { stdout } = await runCli(
    ["restore", file, "--nats", url, "--namespace", target.namespace, "--json"],
    { env },
  );
  const latch = await target.client();
  expect((await latch.status()).log).toBe(JSON.parse(stdout).log);
  expect((await latch.follow(apiKeyIndex)).verify(secret).valid).toBe(true);
});

test("restore writes nothing with --check, or with a missing or wrong master key", async () => {
  const cwd = tempFolder();
  const env = { LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64") };
  const [checked, missing, wrong] = await Promise.all([
    runCli(["restore", file, "--check", "--master-key-file", keyFile], { cwd }),
    runCli(["restore", file], { cwd }),
    runCli(["restore", file], { cwd, env }),
  ]);
  expect(checked).toMatchObject({ code: 0, stdout: expect.stringContaining("is sound") });
  expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining("set LATCHLOG_MASTER_KEY") });
  expect(wrong).toMatchObject({ code: 1, stderr: expect.stringContaining("wrong_master_key") });
  expect(existsSync(join(cwd, ".latchlog"))).toBe(false);
});
