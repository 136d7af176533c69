import { spawn } from "node:child_process";
import { once } from "node:events";
import {
  chmodSync,
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { describe, expect, test } from "vitest";
import { readEnvFile } from "../../../src/engine/base/env-file.js";
import { describeProcess } from "../../../src/engine/disk/processes.js";
import { startEmbedded } from "../../../src/tools/embedded/index.js";
import { cleanUp, connectTo, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { expectOnlyHostWrites } from "./permissions.js";

const newDataDir = () => join(tempFolder(), "data");
const modeOf = (...path) => statSync(join(...path)).mode & 0o777;
const asHost = ({ url, host }) => connectTo(url, { user: host.user, pass: host.password });

async function start(dataDir, options = {}) {
  const embedded = await startEmbedded({ dataDir, sharesProcessGroup: true, ...options });
  cleanUp(embedded.stop);
  return embedded;
}

/** Runs `startEmbedded` in a process that leads a group of its own, as a shell's foreground job does. */
async function otherProcess(dataDir) {
  const script = fileURLToPath(new URL("./serve-folder.ts", import.meta.url));
  const child = spawn(process.execPath, ["--import", "tsx", script, dataDir], {
    detached: true,
    stdio: ["pipe", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  cleanUp(() => child.stdin.end() && exited);
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const next = async () => JSON.parse((await lines.next()).value);
  await next();
  return {
    pid: child.pid,
    next,
    ask: (command) => child.stdin.write(`${command}\n`) && next(),
    kill: () => child.kill("SIGKILL") && exited,
  };
}

async function leaveOrphan(dataDir) {
  const parent = await otherProcess(dataDir);
  const orphan = await parent.ask("start");
  const { started } = await describeProcess(orphan.pid);
  const isAlive = async () => (await describeProcess(orphan.pid))?.started === started;
  cleanUp(async () => (await isAlive()) && process.kill(orphan.pid, "SIGKILL"));
  await parent.kill();
  expect(await isAlive()).toBe(true);
  return { ...orphan, isAlive };
}

describe("the data folder", () => {
  test("is private, and its env file lets a client in", async () => {
    const dataDir = newDataDir();
    const embedded = await start(dataDir);
    expect(modeOf(dataDir)).toBe(0o700);
    for (const file of ["env", "master.key", "nats/nats.conf"]) expect(modeOf(dataDir, file)).toBe(0o600);
    expect(readEnvFile(embedded.envFile)).toEqual({
      LATCHLOG_SERVERS: embedded.url,
      LATCHLOG_CALLER: "admin",
      LATCHLOG_PASSWORD: embedded.password,
      LATCHLOG_ADMIN_TOKEN: embedded.adminToken,
    });
    expect(new Set([embedded.password, embedded.adminToken, embedded.host.password]).size).toBe(3);
    expect(embedded.masterKey).toHaveLength(32);
    await connectTo(embedded.url, { user: "admin", pass: embedded.password });
    await expect(connectTo(embedded.url)).rejects.toThrow(/authorization/i);
    await expect(connectTo(embedded.url, { user: "host", pass: embedded.password })).rejects.toThrow();
  });

  test.each([undefined, "other"])("lets only the host write the log (namespace %s)", async (namespace) => {
    const { url, host, password } = await start(newDataDir(), { namespace });
    await expectOnlyHostWrites(url, { host: host.password, admin: password }, namespace);
  });

  test("keeps credentials, key and port across restarts", async () => {
    const dataDir = newDataDir();
    const { url, password, adminToken, masterKey, envFile, stop } = await start(dataDir);
    await stop();
    chmodSync(envFile, 0o644);
    expect(await start(dataDir)).toMatchObject({ url, password, adminToken, masterKey });
    expect(modeOf(envFile)).toBe(0o600);
  });

  test("moves off a taken port and keeps what the user wrote in env", async () => {
    const dataDir = tempFolder();
    const portHolder = await startTestNats();
    const edited = (url) =>
      `# mine\r\nexport LATCHLOG_SERVERS = ${url} # moves\r\nLATCHLOG_PASSWORD='a "b" $c \\ #é'\r\nLATCHLOG_ADMIN_TOKEN=t\r\nMINE=1`;
    writeFileSync(join(dataDir, "env"), `\uFEFF${edited(portHolder.url)}`, "utf16le");
    const { url, envFile } = await start(dataDir);
    expect(url).not.toBe(portHolder.url);
    expect(readFileSync(envFile, "utf8")).toBe(`${edited(url)}\r\nLATCHLOG_CALLER=admin\r\n`);
    await connectTo(url, { user: "admin", pass: 'a "b" $c \\ #é' });
  });

  test("is free again after a start that failed", async () => {
    const dataDir = newDataDir();
    const { port } = await startTestNats();
    await expect(start(dataDir, { natsPort: port })).rejects.toMatchObject({ code: "port_taken" });
    await expect(start(dataDir, { namespace: "a.>" })).rejects.toMatchObject({ code: "invalid_option" });
    await start(dataDir);
  });

  test("cannot be a file", async () => {
    const dataDir = newDataDir();
    writeFileSync(dataDir, "");
    await expect(start(dataDir)).rejects.toMatchObject({
      code: "data_folder_unusable",
      message: expect.stringContaining(dataDir),
    });
  });

  test("never gets a new master key over existing data", async () => {
    const dataDir = newDataDir();
    const { masterKey, stop } = await start(dataDir);
    await stop();
    const path = join(dataDir, "master.key");
    const text = masterKey.toString("base64");
    rmSync(path);
    await expect(start(dataDir)).rejects.toMatchObject({ code: "master_key_missing" });
    for (const damaged of [
      "",
      text.slice(4),
      `${text}${text}`,
      `!${text}`,
      Buffer.alloc(45),
      Buffer.of(0xff),
    ]) {
      writeFileSync(path, damaged);
      const error = await start(dataDir).catch((thrown) => thrown);
      expect(error.code).toBe("master_key_damaged");
      expect(error.message).not.toContain(text.slice(4));
    }
    writeFileSync(path, `\uFEFF${text}\r\n`, "utf16le");
    expect((await start(dataDir)).masterKey).toEqual(masterKey);
  });
});

describe("the lock", () => {
  test("names the folder and its holder, under any name for the folder", async () => {
    const dataDir = newDataDir();
    const first = await start(dataDir);
    symlinkSync(dataDir, `${dataDir}-alias`);
    const error = await start(`${dataDir}-alias`).catch((thrown) => thrown);
    expect(error.code).toBe("data_folder_locked");
    expect(error.message).toContain(dataDir);
    expect(error.message).toContain(`process ${process.pid}`);
    await asHost(first);
  });

  test("goes to one of several processes, on a new folder and after each kill -9", async () => {
    const dataDir = newDataDir();
    const contenders = await Promise.all([1, 2, 3, 4].map(() => otherProcess(dataDir)));
    // Whatever happens, one more start clears away the last orphan.
    cleanUp(() =>
      startEmbedded({ dataDir }).then(
        (last) => last.stop(),
        () => {},
      ),
    );
    while (contenders.length > 1) {
      const outcomes = await Promise.all(contenders.map((contender) => contender.ask("start")));
      const refusals = outcomes.flatMap((outcome) => outcome.code ?? []);
      expect(refusals).toEqual(Array(contenders.length - 1).fill("data_folder_locked"));
      const [winner] = contenders.splice(
        outcomes.findIndex((outcome) => outcome.url),
        1,
      );
      await winner.kill();
    }
    expect(readdirSync(join(dataDir, "lock"))).toHaveLength(1);
  });

  test.each([
    ["whose PID is another process's now", (claim) => JSON.stringify({ ...claim, pid: process.ppid })],
    ["from before a reboot", (claim) => JSON.stringify({ ...claim, started: `x${claim.started.slice(1)}` })],
    ["torn by a power cut", (claim) => JSON.stringify(claim).slice(0, 20)],
  ])("is taken over from a claim %s", async (_, change) => {
    const dataDir = newDataDir();
    const first = await start(dataDir);
    const path = join(dataDir, "lock", "1");
    const claim = JSON.parse(readFileSync(path, "utf8"));
    await first.stop();
    writeFileSync(path, JSON.stringify(claim));
    await expect(start(dataDir)).rejects.toMatchObject({ code: "data_folder_locked" });
    writeFileSync(path, change(claim));
    await start(dataDir);
  });

  test("does not apply to a copy of the folder, and starting the copy leaves the original running", async () => {
    const dataDir = newDataDir();
    const original = await start(dataDir);
    cpSync(dataDir, `${dataDir}-copy`, { recursive: true });
    expect((await start(`${dataDir}-copy`)).url).not.toBe(original.url);
    await asHost(original);
  });
});

describe("the nats-server child process", () => {
  test("is replaced when it outlived its parent, with its data and port, even in a moved folder", async () => {
    const dataDir = newDataDir();
    const orphan = await leaveOrphan(dataDir);
    const connection = await asHost(orphan);
    await (await jetstreamManager(connection)).streams.add({ name: "S", subjects: ["s"] });
    await jetstream(connection).publish("s", "kept");
    await connection.close();
    expect(await orphan.isAlive()).toBe(true);

    renameSync(dataDir, `${dataDir}-moved`);
    const next = await start(`${dataDir}-moved`, { natsPort: orphan.port });
    expect(await orphan.isAlive()).toBe(false);
    const { streams } = await jetstreamManager(await asHost(next));
    expect((await streams.getMessage("S", { seq: 1 })).string()).toBe("kept");
  });

  test("is not confused with another nats-server that got its PID", async () => {
    const dataDir = newDataDir();
    const unrelated = await startTestNats();
    mkdirSync(join(dataDir, "nats"), { recursive: true });
    writeFileSync(join(dataDir, "nats", "nats.pid"), String(unrelated.pid));
    await start(dataDir);
    expect((await connectTo(unrelated.url)).isClosed()).toBe(false);
  });

  test("does not get the terminal's Ctrl-C", async () => {
    const parent = await otherProcess(newDataDir());
    await parent.ask("start");
    process.kill(-parent.pid, "SIGINT");
    const { requested, lastLogLines } = await parent.next();
    expect(requested).toBe(true);
    expect(lastLogLines.join("\n")).toContain('Trapped "terminated" signal');
  });

  test("ends when its parent exits without stopping it", async () => {
    const parent = await otherProcess(newDataDir());
    const { pid } = await parent.ask("start");
    await parent.ask("exit");
    await expect.poll(() => describeProcess(pid)).toBeUndefined();
  });
});
