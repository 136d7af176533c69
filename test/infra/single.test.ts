import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { hostOnlySubjects } from "../../src/tools/embedded/config.js";
import { spawnNats } from "../../src/tools/embedded/server-process.js";
import { cleanUp, connectTo, tempFolder } from "../support/nats/servers.js";
import { expectOnlyHostWrites } from "../tools/embedded/permissions.js";

const config = join(import.meta.dirname, "../../infra/nats/single.conf");
const passwords = { host: "host-12ab", admin: "admin-34cd" };

async function start(changes = {}, args = [], onLog = undefined) {
  const env = {
    NATS_STORE_DIR: tempFolder(),
    NATS_HOST_PASSWORD: passwords.host,
    NATS_ADMIN_PASSWORD: passwords.admin,
    ...changes,
  };
  const server = await spawnNats(["--config", config, "--port", "-1", ...args], {
    env,
    onLog,
    sharesProcessGroup: true,
  });
  cleanUp(server.stop);
  return server;
}

test("the server refuses unauthenticated clients, and only the host can write the log", async () => {
  const { url } = await start();
  await expect(connectTo(url)).rejects.toThrow(/authorization/i);
  await expectOnlyHostWrites(url, passwords);
});

test("the configuration denies callers the same subjects as the embedded server", () => {
  const denied = /deny: \[(.*?)\]/s.exec(readFileSync(config, "utf8"))[1];
  expect(denied.match(/[^\s"]+/g)).toEqual(hostOnlySubjects("latchlog"));
});

test("the server reports that it syncs every write", async () => {
  const log = [];
  await start({}, ["--http_port", "-1"], (line) => log.push(line));
  const [, address] = /http monitor on (127\.0\.0\.1:\d+)/.exec(log.join("\n"));
  const { config } = await (await fetch(`http://${address}/jsz`)).json();
  expect(config.sync_always).toBe(true);
});

test.each(["NATS_STORE_DIR", "NATS_HOST_PASSWORD", "NATS_ADMIN_PASSWORD"])(
  "the server does not start without %s",
  (name) => expect(start({ [name]: undefined })).rejects.toThrow(name),
);
