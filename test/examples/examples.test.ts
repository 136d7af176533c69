import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { invitation, teamRoster } from "../../examples/invitation.js";
import { connect, type Latch, readAudit } from "../../src/index.js";
import { jsonLines, root, runCli, serveCli, startNode } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

const example = (name: string) => join(root, "examples", name);
const tsx = ["--import", join(root, "node_modules/tsx/dist/loader.mjs")];
const actors = ["--actors", example("invitation.ts")];

let cwd: string;
let dataDir: string;
let latch: Latch;

beforeAll(async () => {
  cwd = tempFolder();
  dataDir = join(cwd, ".latchlog");
  const { info } = await serveCli(actors, { cwd });
  expect(info.actors).toEqual(["invitation"]);
  latch = await connect({ dataDir });
  cleanUp(() => latch.close());
});

async function commandsTo(key: string) {
  const commands = [];
  for await (const entry of readAudit({ key }, { dataDir })) commands.push(entry.command);
  return commands;
}

test("the README's snippet runs, and prints what its comments say", async () => {
  const [, snippet] = /```js\n(.*?)```/s.exec(readFileSync(join(root, "README.md"), "utf8"));
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(root, join(cwd, "node_modules/latchlog"));
  writeFileSync(join(cwd, "snippet.mjs"), snippet);
  const promised = Array.from(snippet.matchAll(/^console\.log.*\/\/ (.*)$/gm), ([, text]) => `${text}\n`);
  expect(promised.length).toBeGreaterThan(1);
  const run = await startNode(["snippet.mjs"], { cwd, env: { NO_COLOR: "1" } }).ended;
  expect(run).toMatchObject({ code: 0, stderr: "", stdout: promised.join("") });
});

test("the service lets a key in until it is revoked", async () => {
  const service = startNode([...tsx, example("service.ts")], { cwd, env: { PORT: "0" } });
  await Promise.race([once(service.child.stdout, "data"), service.ended]);
  const statusOf = async (secret: string) =>
    (await fetch(service.output.stdout.trim(), { headers: { authorization: `Bearer ${secret}` } })).status;
  const reader = await latch.apiKeys.create({ name: "reader", scopes: ["jobs:read"] });
  const other = await latch.apiKeys.create({ name: "other", scopes: ["mail:send"] });
  expect(await Promise.all([reader.secret, other.secret, "lk_wrong"].map(statusOf))).toEqual([200, 403, 401]);
  await latch.apiKeys.revoke(reader.id, { until: "everywhere" });
  expect(await statusOf(reader.secret)).toBe(401);
  expect(await service.stop()).toMatchObject({ code: 0, stderr: "" });
});

test("a plain NATS client uses both lanes, and its repeat is applied once", async () => {
  const run = await startNode([...tsx, "--env-file", ".latchlog/env", example("plain-nats.ts")], { cwd })
    .ended;
  expect(run).toMatchObject({ code: 0, stderr: "" });
  const [create, repeat, revoke, enable] = jsonLines(run.stdout);
  expect(create).toMatchObject({ ok: true, result: { id: expect.any(String) } });
  expect(repeat).toEqual({ ...create, step: "repeat" });
  expect(revoke.ok).toBe(true);
  expect(enable).toMatchObject({ ok: false, error: { code: "revoked" } });
  expect(await commandsTo(create.result.id)).toEqual(["create", "revoke", "enable"]);
});

test("a user's actor is served from its file, followed, audited and rebuilt", async () => {
  const data = '{"team": "core", "email": "ada@example.com"}';
  expect((await runCli(["send", "invitation.issue", "i-1", "--data", data], { cwd })).code).toBe(0);
  const roster = await latch.follow(teamRoster);
  expect(roster.isMember("core", "ada")).toBe(false);
  await latch.actor(invitation, "i-1").accept({ user: "ada" }, { until: "everywhere" });
  expect(roster.isMember("core", "ada")).toBe(true);

  const [state, rebuilt] = await Promise.all([
    runCli(["audit", "state", "invitation", "i-1", "--json", ...actors], { cwd }),
    runCli(["rebuild", "teamRoster", "--json", ...actors], { cwd }),
  ]);
  expect(JSON.parse(state.stdout).state).toMatchObject({ status: "accepted", user: "ada" });
  expect(JSON.parse(rebuilt.stdout)).toMatchObject({ projection: "teamRoster", events: 2, agrees: true });
});

test("the demo runs every step and leaves no files behind", async () => {
  const temporary = tempFolder();
  const run = await startNode([...tsx, example("demo.ts")], { env: { TMPDIR: temporary } }).ended;
  expect(run).toMatchObject({ code: 0, stderr: "" });
  expect(run.stdout).toMatch(
    /answers 200.*answers 401.*Rebuilt apiKeyIndex.*apiKey\.create.*apiKey\.revoke/s,
  );
  expect(readdirSync(temporary).filter((name) => name.startsWith("latchlog"))).toEqual([]);
});
