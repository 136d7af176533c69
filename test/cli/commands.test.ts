import { hash } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, test } from "vitest";
import { withReadableTimes } from "../../src/cli/shared/readable-times.js";
import { apiKeyIndex, type Latch, version } from "../../src/index.js";
import { callCli, jsonLines, type RunOptions, runCli, startCli } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { startTestNats, tempFolder } from "../support/nats/servers.js";

let deployment: ReturnType<typeof deploymentOn>;
let env: Record<string, string>;
let latch: Latch;
let hostId: string;

beforeAll(async () => {
  const { url } = await startTestNats();
  deployment = deploymentOn(url);
  hostId = (await deployment.host()).id;
  latch = await deployment.client();
  await deployment.js();
  env = { LATCHLOG_SERVERS: url, LATCHLOG_NAMESPACE: deployment.namespace };
});

type Options = RunOptions & { start?: typeof callCli };

/** Runs a real process, for tests of its pipes and its exit code. */
const asChild: Options = { start: runCli };

/** The command line is split at spaces. The arguments in `rest` are passed unchanged. */
const run = (words: string, rest: string[] = [], { start = callCli, ...options }: Options = {}) =>
  start([...words.split(" "), ...rest], { env, ...options });

async function printed(...given: Parameters<typeof run>) {
  const { code, stdout, stderr } = await run(...given);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return stdout;
}

const json = async (words: string, rest?: string[], options?: Options) =>
  jsonLines(await printed(`${words} --json`, rest, options));

const newKey = (name: string) => JSON.stringify({ name, scopes: [], hash: hash("sha256", name) });

describe("send", () => {
  test("prints the result, or with --json the wire reply; an ID is applied once", async () => {
    expect(await printed("send version.next --tenant s --id once")).toMatch(/^version +1\nposition +\S+\n$/);
    expect(await json("send version.next --tenant s --id once --lane direct")).toEqual([
      { id: "once", ok: true, result: { version: 1 }, position: expect.any(String) },
    ]);
  });

  test("reads data from standard input, and from a file as Windows saves it", async () => {
    const cwd = tempFolder();
    writeFileSync(join(cwd, "key.json"), Buffer.from(`\uFEFF${newKey("Zoë")}\r\n`, "utf16le"));
    await Promise.all([
      printed("send apiKey.create from-file --data @key.json", [], { cwd }),
      printed("send apiKey.create piped --data - --correlation-id c-7", [], {
        ...asChild,
        input: newKey("piped"),
      }),
    ]);
    const keys = await latch.follow(apiKeyIndex);
    expect(keys.verify("Zoë")).toMatchObject({ key: { id: "from-file", name: "Zoë" } });
    await printed("send apiKey.revoke piped --until everywhere");
    expect(keys.verify("piped")).toEqual({ valid: false, reason: "revoked" });
    expect(await deployment.entriesOf("access")).toContainEqual(
      expect.objectContaining({ key: "piped", correlationId: "c-7" }),
    );
  });

  test("a refusal exits with 1, and gives its code on standard error", async () => {
    const [plain, asJson] = await Promise.all([
      run("send apiKey.revoke nobody", [], asChild),
      run("--json send apiKey.revoke x"),
    ]);
    expect(plain).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringMatching(/^latchlog: not_found: /),
    });
    expect(asJson.code).toBe(1);
    for (const text of [asJson.stdout, asJson.stderr]) {
      expect(JSON.parse(text)).toMatchObject({ ok: false, error: { code: "not_found" } });
    }
  });
});

test("status names the host, the owners and the followers", async () => {
  await latch.follow(apiKeyIndex);
  // A host learns of a follower by reading its lease, a moment after that is written.
  await expect.poll(async () => (await latch.status()).followers).not.toEqual([]);
  const [text, [status]] = await Promise.all([printed("status --check"), json("status")]);
  expect(text).toMatch(/served +13 of 13 partitions, by 1 host/);
  expect(text).toMatch(new RegExp(`^1\\.access\\.enam\\.0 +${hostId} `, "m"));
  expect(text).toMatch(/admin +apiKeyIndex v1 +\d+ commit/);
  expect(status.hosts).toMatchObject([{ id: hostId, partitions: 13 }]);
});

test("grants apply as soon as they are put, allow only what they list, and end when removed", async () => {
  const billing = await deployment.client({ caller: "billing" });
  const outcomeOf = async (tenant: string, actor: string, command: string) => {
    const reply = await billing.send({ tenant, actor, command, key: actor === "apiKey" ? "k" : undefined });
    return reply.ok ? "ok" : reply.error.code;
  };
  await printed("grants put billing --tenants a,b --allow version.next --allow apiKey.get");
  expect(await outcomeOf("b", "version", "next")).toBe("ok");
  expect(await outcomeOf("c", "version", "next")).toBe("forbidden");
  expect(await outcomeOf("b", "version", "get")).toBe("forbidden");

  const rules = [{ tenants: ["*"], actors: ["peer"], commands: ["*"] }];
  await printed("grants put mesh --rules", [JSON.stringify(rules)]);
  expect(await printed("grants list")).toMatch(/^billing +a, b +version +next$/m);
  expect(await json("grants remove billing")).toMatchObject([{ caller: "billing" }]);
  expect(await outcomeOf("b", "version", "next")).toBe("forbidden");
  expect(await json("grants list")).toEqual([{ caller: "mesh", rules }]);
});

test("with no --tenants, a grant is for the tenant that any other subcommand would use", async () => {
  const inAcme = { env: { ...env, LATCHLOG_TENANT: "acme" } };
  const tenantsOf = async (flags: string[], options?: Options) =>
    (await json("grants put edge --allow version.next", flags, options))[0].rules[0].tenants;
  expect(await tenantsOf([])).toEqual(["default"]);
  expect(await tenantsOf([], inAcme)).toEqual(["acme"]);
  expect(await tenantsOf(["--tenant", "globex"], inAcme)).toEqual(["globex"]);
});

test("a misspelt actor or command in a grant or an audit filter is pointed out", async () => {
  const [granted, replayed] = await Promise.all([
    run("grants put typist --allow apikey.create,apiKey.craete,version.*,*.get"),
    run("audit replay --actor apikey"),
  ]);
  expect(granted.stderr.trim().split("\n")).toEqual([
    expect.stringContaining("apikey is no built-in actor"),
    expect.stringContaining("apiKey has no command craete"),
  ]);
  expect(replayed.stderr).toContain("The built-in ones are apiKey,");

  const rules = [
    { tenants: ["*"], actors: ["apiKey", "version"], commands: ["next", "revoke", "revokee"] },
    { tenants: ["*"], actors: ["sesion"], commands: ["end"] },
  ];
  expect((await run("grants put typist --rules", [JSON.stringify(rules)])).stderr).toMatch(
    /^apiKey or version has no command revokee.*\nsesion is no built-in actor.*\n$/,
  );
  expect((await run("audit export --action apiKey.revokee")).stderr).toContain(
    'apiKey has no command "revokee"',
  );
  expect(await printed("audit export --action apiKey.revoke --tenant quiet")).toBe("");
  expect(await printed("audit state version --tenant mispelt")).toMatch(/^last changed +never/m);
});

describe("audit", () => {
  test("replay shows a key's history with control characters escaped, and state shows it at a given time", async () => {
    const key = "k\x1b[2J\n\u202e  ok  by root";
    const send = (command: string, data?: object) =>
      latch.send({ tenant: "t", actor: "apiKey", key, command, data });
    await send("create", JSON.parse(newKey("story")));
    const before = new Date().toISOString();
    await expect.poll(() => new Date().toISOString()).not.toBe(before);
    await send("revoke");
    await send("enable");

    const [text, entries, early, then, now] = await Promise.all([
      printed("audit replay --key", [key]),
      json("audit replay --tenant t --actor apiKey"),
      json(`audit replay --tenant t --until ${before}`),
      printed(`audit state apiKey --tenant t --at ${before}`, [key]),
      json("audit state apiKey --tenant t", [key]),
    ]);
    expect(entries.map(({ key, command }) => [key, command])).toEqual(
      ["create", "revoke", "enable"].map((command) => [key, command]),
    );
    expect(early).toEqual(entries.slice(0, 1));
    expect(text).toMatch(
      /apiKey\.create "k.*root" {2}ok {2}by admin in t .*\n {4}Created.*Revoked.*refused: revoked/s,
    );
    expect(`${text}${then}`.replaceAll("\n", "")).not.toMatch(/[\p{Cc}\p{Bidi_C}]/u);
    expect(text.match(/^\S/gm)).toHaveLength(3);
    expect(then).toMatch(/status +active/);
    expect(now).toMatchObject([{ state: { status: "revoked" }, position: entries[1].position }]);
  });

  test("state and replay show moments as dates at any depth, and --json keeps the milliseconds", async () => {
    const expiresAt = Date.UTC(2999, 0, 31);
    const { id } = await latch.apiKeys.create({ name: "dated", scopes: [], expiresAt }, { tenant: "dates" });
    const shown = [
      await printed("audit state apiKey --tenant dates", [id]),
      await printed("audit replay --tenant dates"),
    ];
    for (const text of shown) {
      expect(text).toMatch(/expiresAt\W+2999-01-31T00:00:00.000Z/);
      expect(text).not.toMatch(/(At|at)\W+\d{13}/);
    }
    expect(await json("audit state apiKey --tenant dates", [id])).toMatchObject([{ state: { expiresAt } }]);
    const others = { format: 1e12, ttlMs: 1e12, inSecondsAt: 1e9, farAt: 1e16, pausedUntil: 0 };
    expect(withReadableTimes({ attempts: [{ at: 1e12, ...others }], until: 1e12 })).toEqual({
      attempts: [{ at: "2001-09-09T01:46:40.000Z", ...others }],
      until: "2001-09-09T01:46:40.000Z",
    });
  });

  test("--follow prints each entry as it comes, and Ctrl-C ends it", async () => {
    const follower = startCli("audit replay --tenant live --follow --json".split(" "), { env });
    for (const count of [1, 2]) {
      await latch.actor(version).next({}, { tenant: "live" });
      await expect.poll(() => jsonLines(follower.output.stdout).length).toBe(count);
    }
    expect(await follower.stop("SIGINT")).toMatchObject({ code: 0, stderr: "" });
  });

  test("a long replay is printed in full, and closing the pipe early is not an error", async () => {
    await Promise.all(Array.from({ length: 5000 }, () => latch.actor(version).next({}, { tenant: "long" })));
    const whole = json("audit replay --tenant long", [], asChild);
    const { child, ended } = startCli("audit replay --tenant long".split(" "), { env });
    await once(child.stdout, "data");
    child.stdout.destroy();
    expect(await ended).toMatchObject({ code: 0, stderr: "" });
    expect(await whole).toHaveLength(5000);
  });
});

test("rebuild says what it replayed", async () => {
  await latch.apiKeys.create({ name: "one", scopes: [] }, { tenant: "r" });
  const [text, [report]] = await Promise.all([printed("rebuild apiKeyIndex"), json("rebuild apiKeyIndex")]);
  const events = (await deployment.entriesOf("access")).flatMap((entry) => entry.events).length;
  expect(text).toMatch(new RegExp(`^Rebuilt apiKeyIndex from ${events} events? .*no snapshot`, "s"));
  expect(report).toMatchObject({ agrees: true, events });
});

test.each([
  ["send version", 2, "usage: .*Expected actor.command"],
  ["send version.next --enqueue --until everywhere", 2, "usage: .*cannot be used with"],
  ["send version.next --data {hunter2:", 1, "invalid_json: --data is not JSON, at line 1, column 2"],
  ["send version.next --data @missing.json", 1, "invalid_option: cannot read missing.json"],
  ["send versoin.next", 1, 'unknown_actor: .*"versoin"; there are .*version'],
  ["send apiKey.create --data {}", 1, "invalid_input: data.hash"],
  ["grants put billing", 2, "usage: say what to allow"],
  ["audit replay --since 01/02/2026", 1, "invalid_time: --since: .*day or the month first"],
  ["audit state apiKey nobody", 1, 'not_found: there was no apiKey "nobody"'],
  ["rebuild keys", 1, "unknown_projection: .*apiKeyIndex"],
  ["status --namespace other", 1, "not_deployed: "],
  ["status --data-dir nowhere", 1, "not_configured: .*latchlog serve"],
  ["stats", 2, "usage: .*did you mean status"],
] as const)("`%s` exits with %i", async (words, code, message) => {
  const result = await run(words);
  expect(result).toMatchObject({ code, stdout: "", stderr: expect.stringMatching(`^latchlog: ${message}`) });
  expect(result.stderr).not.toContain("hunter2");
});

test("a mistake in the arguments ends the process with 2", async () => {
  expect(await run("stats", [], asChild)).toMatchObject({ ...(await run("stats")), code: 2 });
});
