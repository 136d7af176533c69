import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { describeProcess } from "../../src/engine/disk/processes.js";
import { connect, version } from "../../src/index.js";
import { root, startNode } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

test("three servers and three hosts serve, outlive a host, and leave nothing behind", async () => {
  const TMPDIR = tempFolder();
  const cluster = startNode(["--import", "tsx", join(root, "scripts/cluster.mjs"), "--json"], {
    cwd: root,
    env: { TMPDIR, TSX_DISABLE_CACHE: "1" },
  });
  await expect
    .poll(() => cluster.output, { timeout: 80_000 })
    .toMatchObject({ stdout: expect.stringContaining("\n") });
  const { nats, hosts, dataDirs } = JSON.parse(cluster.output.stdout);
  const latch = await connect({ dataDir: dataDirs.admin, timeoutMs: 30_000 });
  cleanUp(() => latch.close());
  await expect.poll(async () => (await latch.status()).hosts.length).toBe(3);
  expect((await latch.status()).replicas).toBe(3);
  expect(await latch.actor(version).next({})).toMatchObject({ version: 1 });

  process.kill(hosts.find(({ region }) => region === "enam").pid, "SIGKILL");
  expect(await latch.actor(version).next({})).toMatchObject({ version: 2 });
  await latch.close();

  expect(await cluster.stop("SIGINT")).toMatchObject({ code: 0 });
  const left = await Promise.all([...nats, ...hosts].map(({ pid }) => describeProcess(pid)));
  expect(left).toEqual(Array(6).fill(undefined));
  expect(readdirSync(TMPDIR)).toEqual([]);
}, 150_000);
