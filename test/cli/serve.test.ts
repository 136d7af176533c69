import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { readDeployment } from "../../src/engine/log/deployment.js";
import { connect, readAudit, version } from "../../src/index.js";
import { spawnNats } from "../../src/tools/embedded/server-process.js";
import { jsonLines, type RunOptions, runCli, serveCli, startCli } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats, tempFolder } from "../support/nats/servers.js";

const newKey = () => ({ LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64") });

async function listen(onSocket?: (socket: Socket) => void, port = 0, address = "127.0.0.1") {
  const server = createServer(onSocket);
  await once(server.listen(port, address), "listening");
  cleanUp(() => void server.close());
  return String((server.address() as AddressInfo).port);
}

/** Returns the error of a start that fails and prints nothing else. */
async function refusal(args: string[], options?: RunOptions) {
  const { code, stdout, stderr } = await runCli(["serve", "--json", "--http-port", "0", ...args], options);
  expect({ failed: code > 0, stdout }).toEqual({ failed: true, stdout: "" });
  const { error } = JSON.parse(stderr);
  return `${error.code}: ${error.message}`;
}

const isFree = (url: string) => listen(undefined, Number(new URL(url).port)).then(Boolean, () => false);

describe("with its own NATS", () => {
  test("it prints its URLs, locks its data folder, and stops cleanly on a repeated Ctrl-C", async () => {
    const cwd = tempFolder();
    const server = startCli(["serve", "--http-port", "0"], { cwd });
    await expect.poll(() => server.output.stdout).toContain(join(cwd, ".latchlog/env"));
    const [natsUrl, httpUrl] = server.output.stdout.match(/\w+:\/\/127\.0\.0\.1:\d+/g);
    expect((await fetch(`${httpUrl}/health`)).status).toBe(200);
    expect(await refusal([], { cwd })).toMatch(/^data_folder_locked: /);

    server.child.kill("SIGINT");
    await expect.poll(() => server.output.stderr, { interval: 1 }).toContain("stopping");
    const { code, stderr } = await server.stop("SIGINT");
    expect(code).toBe(0);
    expect(jsonLines(stderr).map(({ msg }) => msg)).toEqual(["stopping"]);
    expect(await isFree(natsUrl)).toBe(true);
  });

  test("a signal during the start is a clean stop", async () => {
    const data = join(tempFolder(), "data");
    const server = startCli(["serve", "--data-dir", data, "--http-port", "0"]);
    await expect.poll(() => existsSync(data), { interval: 1 }).toBe(true);
    expect(await server.stop("SIGTERM")).toMatchObject({ code: 0, stdout: "", stderr: "" });
  });

  test("it exits with the cause when its nats-server dies", async () => {
    const data = join(tempFolder(), "data");
    const { ended } = await serveCli(["--data", data]);
    process.kill(Number(readFileSync(join(data, "nats/nats.pid"), "utf8")), "SIGKILL");
    const { code, stderr } = await ended;
    expect([code, jsonLines(stderr).at(-1).error.code]).toEqual([1, "nats_exited"]);
  });

  test("after kill -9, commands enqueued on the orphaned NATS are applied once, in order", async () => {
    const cwd = tempFolder();
    const dataDir = join(cwd, ".latchlog");
    const first = await serveCli([], { cwd });
    await first.stop("SIGKILL");
    // If the test fails, starting a server on the folder stops the orphaned NATS.
    let second: ReturnType<typeof serveCli> | undefined;
    cleanUp(async () => second ?? (await (await serveCli([], { cwd })).stop()));

    for (const id of ["a", "b", "a"]) {
      const { stdout } = await runCli(["send", "version.next", "--enqueue", "--id", id, "--json"], { cwd });
      expect(JSON.parse(stdout)).toEqual({ id, queued: true });
    }
    const [status, direct] = await Promise.all([
      runCli(["status", "--check"], { cwd }),
      runCli(["send", "version.get", "--lane", "direct", "--timeout-ms", "200"], { cwd }),
    ]);
    expect(status).toMatchObject({ code: 1, stdout: expect.stringContaining("No host is running") });
    expect(direct).toMatchObject({
      code: 3,
      stderr: expect.stringMatching(/unknown.*--id\n {2}command ID: \S+/),
    });

    second = serveCli([], { cwd });
    const server = await second;
    const latch = await connect({ dataDir });
    expect(await latch.actor(version).get()).toMatchObject({ version: 2 });
    await latch.close();
    const applied = [];
    for await (const { id } of readAudit({}, { dataDir })) applied.push(id);
    expect(applied).toEqual(["a", "b"]);
    expect((await server.stop()).code).toBe(0);
    expect(await isFree(first.info.natsUrl)).toBe(true);
  });

  test.each(["--nats-port", "--http-port"])("the error names the port if %s is taken", async (flag) => {
    const port = await listen();
    expect(await refusal([flag, port])).toMatch(new RegExp(`^port_taken: .*${port}`));
  });

  // The test uses its own loopback address, so that the default port is free. Only Linux has such addresses.
  test.runIf(process.platform === "linux")("the default HTTP port is used unless it is taken", async () => {
    const address = `127.42.${process.pid % 256}.1`;
    const urls = [];
    for (const _ of ["free", "taken"]) {
      const { output } = startCli(["serve", "--http-address", address]);
      await expect.poll(() => output.stdout).toContain("credentials");
      urls.push(/HTTP +(.*)/.exec(output.stdout)[1]);
    }
    expect(urls).toEqual([
      `http://${address}:4280`,
      expect.stringContaining("(the default port, 4280, is taken)"),
    ]);
  });
});

describe("on an existing NATS", () => {
  test("it logs in, sets the deployment up, and keeps out a host with another key or layout", async () => {
    const nats = await startTestNats({ users: [{ user: "keeper", password: "hunter2" }] });
    const env = { ...newKey(), LATCHLOG_CALLER: "keeper", LATCHLOG_PASSWORD: "hunter2" };
    const join = ["--nats", nats.url, "--namespace", "acme"];
    const layout = ["--regions", "west,east", "--home-region", "east", "--partitions-per-region", "2"];
    const { info, stop } = await serveCli([...join, ...layout, "--retention", "access=30d"], { env });
    expect(info).toMatchObject({ serving: true, namespace: "acme", natsUrl: nats.url });
    const js = await deploymentOn(nats.url.replace("//", "//keeper:hunter2@"), { namespace: "acme" }).js();
    expect(await readDeployment(js)).toMatchObject({
      layout: { regions: ["east", "west"], homeRegion: "east", partitionsPerRegion: 2 },
      retention: { access: 30 * 86_400 },
    });
    const refusals = await Promise.all([
      refusal(join, { env: { ...env, ...newKey() } }),
      refusal([...join, "--partitions-per-region", "3"], { env }),
      refusal(join, { env: { ...env, LATCHLOG_USER: "stranger" } }),
      refusal([...join, "--expect-deployment", "0123456789abcdef"], { env }),
      refusal(["--nats", nats.url], { env: { ...env, LATCHLOG_EXPECT_DEPLOYMENT: info.deployment } }),
    ]);
    expect(refusals).toEqual(
      [
        /master key/,
        /^layout_mismatch/,
        /^unauthenticated/,
        RegExp(`holds ${info.deployment}`),
        /holds none/,
      ].map((why) => expect.stringMatching(why)),
    );
    expect((await stop()).code).toBe(0);
  });

  test("it reports a NATS server that is too old", async () => {
    const port = await listen((socket) => {
      socket.write(
        'INFO {"version":"2.9.25","proto":1,"headers":true,"jetstream":true,"max_payload":1048576}\r\n',
      );
      socket.on("data", (data) => data.includes("PING") && socket.write("PONG\r\n")).on("error", () => {});
    });
    expect(await refusal(["--nats", `127.0.0.1:${port}`], { env: newKey() })).toMatch(
      /^nats_too_old: .*2\.9\.25/,
    );
  });

  test("it reports a NATS server without JetStream", async () => {
    const nats = await spawnNats(["--addr", "127.0.0.1", "--port", "-1"], { sharesProcessGroup: true });
    cleanUp(nats.stop);
    expect(await refusal(["--nats", nats.url], { env: newKey() })).toMatch(/^no_jetstream: /);
  });

  test("the master key is checked, and never shown", async () => {
    const nats = ["--nats", `127.0.0.1:${await listen()}`];
    const [missing, short] = await Promise.all([
      refusal(nats),
      refusal(nats, { env: { LATCHLOG_MASTER_KEY: "c2hvcnQ=" } }),
    ]);
    expect(missing).toContain("LATCHLOG_MASTER_KEY is not set");
    expect(short).toContain("LATCHLOG_MASTER_KEY is not 32 bytes");
    expect(short).not.toContain("c2hvcnQ");
  });
});

test.each([
  [["--nats-port", "70000"], "from 0 to 65535"],
  [["--retention", "access=30"], '12h or 30d, or "forever"'],
  [["--region-tag", "weur"], "name=value"],
  [["--data", "here", "--nats", "elsewhere"], "cannot be used with"],
  [["--replicas", "3"], "name one with --nats"],
  [["--actors", "missing.js"], "missing.js is not a file"],
  [["--actors", "empty.mjs"], "empty.mjs exports no actor"],
  [["--actors", "broken.mjs"], "broken.mjs cannot be loaded: no database"],
])("%j is refused before anything is made", async (args, why) => {
  const cwd = tempFolder();
  writeFileSync(join(cwd, "empty.mjs"), "export const answer = 42;");
  writeFileSync(join(cwd, "broken.mjs"), "throw new Error('no database');");
  expect(await refusal(args, { cwd })).toContain(why);
  expect(existsSync(join(cwd, ".latchlog"))).toBe(false);
});

test("a password on the command line is refused, and not echoed", async () => {
  const url = `nats://host:hunter2@127.0.0.1:${await listen()}`;
  for (const args of [["--nats", url], ["--password=hunter2"]]) {
    const message = await refusal(args, { env: newKey() });
    expect(message).toMatch(/^usage: /);
    expect(message).not.toContain("hunter2");
  }
});
