import { createHash, generateKeyPairSync, randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { restoreIntoDataFolder } from "../../../src/cli/operate/backup.js";
import { rewrapKeyring } from "../../../src/engine/keyring/rewrap.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { backUp, checkBackup, restore } from "../../../src/tools/backup/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats, tempFolder } from "../../support/nats/servers.js";
import { put, settings } from "./actors.js";

let servers: string;
let source: ReturnType<typeof deploymentOn>;
let valid: Buffer;

async function stoppedAfterThreeNotes() {
  const deployment = deploymentOn(servers, settings);
  const host = await deployment.host();
  const latch = await deployment.client();
  for (const text of ["one", "two", "three"]) await put(latch, "note", "n", text);
  await host.stop();
  return deployment;
}

beforeAll(async () => {
  servers = (await startTestNats()).url;
  source = await stoppedAfterThreeNotes();
  const file = join(tempFolder(), "backup");
  await backUp(await source.js(), file);
  valid = readFileSync(file);
});

function saved(bytes: Buffer | string): string {
  const file = join(tempFolder(), "backup");
  writeFileSync(file, bytes);
  return file;
}

/** Edits the text and recomputes the digest, as anybody could. */
function edited(edit: (text: string) => string): string {
  const before = valid.toString().replace(/sha256 \w+\n$/, "");
  const text = edit(before);
  expect(text).not.toBe(before);
  return `${text}sha256 ${createHash("sha256").update(text).digest("hex")}\n`;
}

const commitWith = (text: string) => new RegExp(`\\{"kind":"commit".*\\n\\d+\\n.*"text":"${text}".*\\n`);
const foreignKey = generateKeyPairSync("ed25519").publicKey.export({ format: "jwk" }).x;

test.each([
  ["empty", () => "", /not a Latchlog backup/],
  ["compressed", () => gzipSync(valid), /unpack it first/],
  ["with CRLF", () => valid.toString().replaceAll("\n", "\r\n"), /copy it again, as binary/],
  ["with a BOM", () => `\uFEFF${valid}`, /copy it again, as binary/],
  ["in UTF-16", () => Buffer.from(`\uFEFF${valid}`, "utf16le"), /copy it again, as binary/],
  ["cut in half", () => valid.subarray(0, valid.length / 2), /cut short/],
  ["without its last byte", () => valid.subarray(0, -1), /cut short/],
  ["with more after its end", () => `${valid}\n`, /damaged/],
  ["with a changed record", () => valid.toString().replace('"replicas":1', '"replicas":3'), /digest/],
  ["of a later release", () => edited((text) => text.replace('"format":1', '"format":3')), /upgrade/],
  ["with an edited commit", () => edited((text) => text.replace('"text":"two"', '"text":"2wo"')), /signed/],
  ["without a commit", () => edited((text) => text.replace(commitWith("two"), "")), /missing/],
  ["without its last commit", () => edited((text) => text.replace(commitWith("three"), "")), /do not end/],
  ["without its keyring", () => edited((text) => text.replace(/\{"kind":"key".*/s, "")), /keyring/],
  [
    "with a foreign public key",
    () => edited((text) => text.replace('"publicKeys":{', `"publicKeys":{"k":"${foreignKey}",`)),
    /keyring does not hold/,
  ],
])("a file %s is refused before anything is written", async (_, bytes, why) => {
  const dataDir = join(tempFolder(), "data");
  await expect(
    restoreIntoDataFolder(saved(bytes()), dataDir, { masterKey: source.masterKey }),
  ).rejects.toThrow(why);
  expect(existsSync(dataDir)).toBe(false);
});

test("a flipped bit anywhere is damage, and never a wrong master key or a crash", async () => {
  const file = saved(valid);
  await checkBackup(file, source.masterKey);
  const codes = new Set();
  for (let at = 0; at < valid.length; at += 41) {
    const bytes = Buffer.from(valid);
    bytes[at] ^= 1;
    writeFileSync(file, bytes);
    codes.add(await checkBackup(file, source.masterKey).catch((error) => error.code));
  }
  expect(codes).toEqual(new Set(["not_a_backup", "backup_damaged"]));
});

test("a corrupted public key is also reported as damage", async () => {
  const corrupted = valid.toString("latin1").replace(/("publicKeys":\{"[^"]+":")./, "$1`");
  await expect(checkBackup(saved(Buffer.from(corrupted, "latin1")), source.masterKey)).rejects.toMatchObject({
    code: "backup_damaged",
    message: expect.stringMatching(/publicKeys.*expected 32 bytes/),
  });
});

test("a wrong master key is refused before anything is written", async () => {
  const options = { into: { nats: { servers } }, namespace: "untouched", masterKey: randomBytes(32) };
  await expect(restore(saved(valid), options)).rejects.toMatchObject({ code: "wrong_master_key" });
  expect(await (await source.js()).manager.streams.names("untouched.>").next()).toEqual([]);
});

test.each([
  ["a gap", 3, "log_gap"],
  ["lost its end", 5, "log_truncated"],
])("a log that has %s is not backed up, and the last backup stays", async (_, seq, code) => {
  const deployment = await stoppedAfterThreeNotes();
  const host = await deployment.host();
  await host.stop();
  const js = await deployment.js();
  const { stream } = (await deployment.logsOf("notes"))[0].location;
  await js.manager.streams.deleteMessage(stream, seq);
  const file = saved("the last backup");
  await expect(backUp(js, file, { overwrite: true })).rejects.toMatchObject({ code });
  expect(readdirSync(join(file, ".."))).toEqual(["backup"]);
  expect(readFileSync(file, "utf8")).toBe("the last backup");
});

test("a backup replaces a file only when asked, and names a folder that is missing", async () => {
  const [js, file] = [await source.js(), saved("older")];
  await expect(backUp(js, file)).rejects.toMatchObject({ code: "file_exists" });
  const { commits } = await backUp(js, file, { overwrite: true });
  expect((await checkBackup(file, source.masterKey)).summary).toMatchObject({ commits });
  await expect(backUp(js, join(tempFolder(), "no", "backup"))).rejects.toMatchObject({
    code: "file_unusable",
  });
});

describe("a rotation of the master key", () => {
  async function rotatable() {
    const deployment = await stoppedAfterThreeNotes();
    const keys = { masterKey: randomBytes(32), previousMasterKey: deployment.masterKey };
    return { js: await deployment.js(), keys, file: join(tempFolder(), "backup") };
  }

  test.each([1, 2, 3])(
    "that crashed after write %i of 4 blocks backups until it is finished",
    async (crashAfter) => {
      const { js, keys, file } = await rotatable();
      const crashing = await JetStream.connect({ servers }, js.names);
      const request = crashing.nats.request.bind(crashing.nats);
      let writes = 0;
      vi.spyOn(crashing.nats, "request").mockImplementation(async (subject, ...rest) => {
        const reply = await request(subject, ...rest);
        if (/\.key\.|MSG\.DELETE/.test(subject) && ++writes === crashAfter) await crashing.nats.close();
        return reply;
      });
      await expect(rewrapKeyring(crashing, keys)).rejects.toMatchObject({ code: "closed" });
      await expect(backUp(js, file)).rejects.toMatchObject({ code: "rotating" });
      await rewrapKeyring(js, keys);
      await backUp(js, file);
      expect((await checkBackup(file, keys.masterKey)).summary.keys).toBe(2);
    },
  );

  test("that runs during a backup makes the backup fail", async () => {
    const { js, keys, file } = await rotatable();
    const time = js.time.bind(js);
    vi.spyOn(js, "time").mockImplementationOnce(() => rewrapKeyring(js, keys).then(time));
    await expect(backUp(js, file)).rejects.toMatchObject({ code: "rotating" });
    expect(existsSync(file)).toBe(false);
  });
});
