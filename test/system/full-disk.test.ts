import { spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { apiKeyIndex, connect } from "../../src/index.js";
import { serve } from "../../src/server/serve.js";
import { callCli } from "../support/cli.js";
import { startConfigured } from "../support/nats/configured.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

const diskBytes = 32 * 1024 * 1024;

/** A small file system. A child process mounts it in a namespace of its own, which needs no privileges. */
async function smallDisk() {
  const mountPoint = tempFolder();
  const script = `mount -t tmpfs -o size=${diskBytes} disk "$0" && echo && exec cat`;
  const holder = spawn("unshare", ["--map-root-user", "--mount", "sh", "-c", script, mountPoint], {
    stdio: ["pipe", "pipe", "inherit"],
  });
  const ended = once(holder, "close");
  cleanUp(() => holder.stdin.end() && ended);
  await Promise.race([once(holder.stdout, "data"), ended]);
  expect(holder.exitCode).toBeNull();
  const folder = `/proc/${holder.pid}/root${mountPoint}`;
  const filler = join(folder, "filler");
  return {
    folder,
    fill: () => expect(() => writeFileSync(filler, Buffer.alloc(diskBytes))).toThrow(/ENOSPC/),
    free: () => rmSync(filler),
  };
}

/** Serves, and returns ways to create keys and to check that none of the acknowledged ones is lost. */
async function served(options, clientOptions) {
  const errors: string[] = [];
  const logger = { info() {}, warn() {}, error: (_, message: string) => errors.push(message) };
  const server = await serve({ layout: { regions: ["enam"] }, logger, ...options });
  cleanUp(server.stop);
  const latch = await connect(clientOptions);
  cleanUp(() => latch.close());
  const secrets: string[] = [];
  const create = async (timeoutMs: number) =>
    secrets.push(
      (await latch.apiKeys.create({ name: "ci", scopes: [] }, { lane: "direct", timeoutMs })).secret,
    );
  await create(30_000);
  return {
    server,
    async expectFullDisk() {
      while (await create(2000).catch(() => false));
      const health = async () => (await fetch(`${server.httpUrl}/health`)).text();
      await expect.poll(health).toMatch(/disk.* is full/);
      expect(errors).toContainEqual(expect.stringMatching(/disk.* is full/));
    },
    async expectRecovery() {
      await expect.poll(server.trouble).toBeUndefined();
      await create(30_000);
      const keys = await latch.follow(apiKeyIndex);
      expect(secrets.filter((secret) => !keys.verify(secret).valid)).toEqual([]);
    },
  };
}

test("the embedded server names a full disk, and recovers each time that space is freed", async () => {
  const disk = await smallDisk();
  const dataDir = join(disk.folder, "data");
  const { server, expectFullDisk, expectRecovery } = await served({ dataDir }, { dataDir });
  for (const _ of [1, 2]) {
    disk.fill();
    await expectFullDisk();
    expect((await callCli(["doctor", "--data-dir", dataDir])).stdout).toMatch(/^warning: disk: .* is full/);
    disk.free();
    await expectRecovery();
  }
  expect((await callCli(["audit", "verify", "--data-dir", dataDir])).stdout).toContain("The log is sound");
  disk.fill();
  await expectFullDisk();
  await server.stop();
});

test("a host names the full disk of a team's own server, which has to be restarted", async () => {
  const disk = await smallDisk();
  const nats = await startConfigured(
    'http: "127.0.0.1:-1"',
    "sync_interval: always, max_file_store: 10GB",
    disk.folder,
  );
  const servers = nats.url;
  const { expectFullDisk, expectRecovery } = await served(
    { nats: { servers }, masterKey: randomBytes(32) },
    { servers },
  );
  disk.fill();
  await expectFullDisk();
  const { stdout } = await callCli([
    "doctor",
    "--servers",
    servers,
    "--monitor-urls",
    await nats.monitorUrl(),
  ]);
  expect(stdout).toMatch(/^warning: disk: the disk of NATS server \w+ is full/);
  disk.free();
  await nats.restart();
  await expectRecovery();
});
