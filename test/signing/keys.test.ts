import * as openpgp from "openpgp";
import { beforeAll, expect, test } from "vitest";
import { signingKey } from "../../src/index.js";
import { signDetached, unlockKey } from "../../src/signing/openpgp.js";
import { Scenario } from "../../src/testing/index.js";
import { pgpKey, signerOf } from "../support/samples/openpgp.js";

let plain: Awaited<ReturnType<typeof pgpKey>>;
beforeAll(async () => {
  plain = await pgpKey();
});

const store = (
  armoredPrivateKey: string,
  passphrase?: string,
  scenario = new Scenario({ now: Date.now() }),
) => scenario.of(signingKey).whenAsync("store", { armoredPrivateKey, passphrase });
const read = (armoredKey: string) => openpgp.readPrivateKey({ armoredKey });
const { signal } = new AbortController();

test.each([
  [
    { type: "rsa", rsaBits: 2048, subkeys: [] },
    { algorithm: "RSA", bits: 2048 },
  ],
  [{ curve: "nistP384" }, { algorithm: "ECDSA", curve: "nistP384" }],
  [{ curve: "ed25519Legacy" }, { algorithm: "EdDSA", curve: "ed25519" }],
])(
  "a key of %j is described correctly, and signs bytes without normalising them",
  async (options, described) => {
    const key = await pgpKey({ ...options, date: new Date("2024-05-06T07:08:09Z") });
    const fingerprint = (await read(key.privateKey)).getFingerprint().toUpperCase();
    (await store(key.privateKey)).thenAccepted({
      ...described,
      keyId: key.keyId,
      fingerprint,
      signerFingerprint: fingerprint,
      createdAt: Date.UTC(2024, 4, 6, 7, 8, 9),
      userIds: ["Release Bot <bot@example.com>"],
      expiresAt: undefined,
    });
    const { privateKey, publicKey } = await unlockKey(key.privateKey, undefined, Date.now(), signal);
    const payload = Buffer.from([0, 255, 13, 10, 32, 10]);
    const signature = await signDetached(privateKey, payload, Date.now(), signal);
    expect(await signerOf(signature, payload, publicKey)).toBe(key.keyId);
    await expect(signerOf(signature, Buffer.from([0, 255, 10, 32, 10]), publicKey)).rejects.toThrow();
  },
);

test("only the newest signing subkey keeps its secret, and its expiry becomes the key's", async () => {
  const date = new Date("2024-01-01");
  const later = { sign: true, date: new Date("2024-02-01"), keyExpirationTime: 3650 * 86_400 };
  const key = await pgpKey({ date, passphrase: "sesame", subkeys: [{}, later, { sign: true }] });
  const signer = (await read(key.privateKey)).subkeys[1];
  const { privateKey, publicKey, facts } = await unlockKey(key.privateKey, "sesame", Date.now(), signal);
  expect(facts).toMatchObject({
    signerFingerprint: signer.getFingerprint().toUpperCase(),
    expiresAt: later.date.getTime() + later.keyExpirationTime * 1000,
  });
  const kept = (await openpgp.readPrivateKey({ binaryKey: privateKey })).getKeys();
  expect(kept.map(({ keyPacket }) => keyPacket.isDummy())).toEqual([true, false]);
  expect((await openpgp.readKey({ armoredKey: publicKey })).subkeys).toHaveLength(3);
  const signature = await signDetached(privateKey, Buffer.from("a"), Date.now(), signal);
  expect(await signerOf(signature, "a", publicKey)).toBe(signer.getKeyID().toHex().toUpperCase());
});

test.each([
  ["CRLF and a byte-order mark", (text) => `\uFEFF${text.replaceAll("\n", "\r\n")}`],
  ["CR", (text) => text.replaceAll("\n", "\r")],
  ["indentation", (text) => text.replace(/^/gm, "  \t")],
  ["spaces from a web page", (text) => text.replaceAll(" ", "\u00a0")],
  ["no blank line", (text) => text.replace("\n\n", "\n")],
  ["headers", (text) => text.replace("\n\n", "\nComment: made on a laptop\nVersion: 1\n\n")],
  ["spaces for line ends", (text) => text.replaceAll("\n", " ")],
  ["escaped line ends", (text) => text.replaceAll("\n", "\\r\\n")],
  ["its public key before it", (text) => `The bot's keys:\n${plain.publicKey}\n${text}\nRegards`],
])("a key with %s is read", async (_, saved) => {
  (await store(saved(plain.privateKey))).thenAccepted({ keyId: plain.keyId });
});

async function withWrongSecret() {
  const [key, other] = await Promise.all([read(plain.privateKey), read((await pgpKey()).privateKey)]);
  key.keyPacket.privateParams = other.keyPacket.privateParams;
  key.keyPacket.keyMaterial = undefined;
  return key.armor();
}

async function withoutSecret() {
  const key = await read(plain.privateKey);
  key.keyPacket.makeDummy();
  return key.armor();
}

async function twoInOne() {
  const keys = await Promise.all([read(plain.privateKey), read((await pgpKey()).privateKey)]);
  return openpgp.armor(openpgp.enums.armor.privateKey, Buffer.concat(keys.map((key) => key.write())));
}

const made = (options) => async () => (await pgpKey(options)).privateKey;

test.each([
  [/not an armored/, () => ""],
  [/a public key/, () => plain.publicKey],
  [/SSH or PEM/, () => "-----BEGIN OPENSSH PRIVATE KEY-----\nYQ==\n-----END OPENSSH PRIVATE KEY-----"],
  [/cut short/, () => plain.privateKey.slice(0, 300)],
  [/not base64/, () => plain.privateKey.replace("\n\n", "\n\n> ")],
  [/damaged/, () => plain.privateKey.replace(/\n\n.*\n/, "\n\n")],
  [/several/, () => plain.privateKey.repeat(2)],
  [/2 private keys/, twoInOne],
  [/does not fit/, withWrongSecret],
  [/smartcard/, withoutSecret],
  [/expired/, made({ keyExpirationTime: 1 })],
  [/future/, made({ date: new Date(Date.now() + 3_600_000) })],
  [/version 4/, made({ type: "curve25519", config: { v6Keys: true } })],
  [/algorithm ed25519/, made({ type: "curve25519" })],
  [/too weak/, made({ type: "rsa", rsaBits: 1024, subkeys: [], config: { minRSABits: 1024 } })],
  [/revoked/, async () => (await (await read(plain.privateKey)).revoke()).armor()],
])("a key that cannot sign is refused, with the cause: %s", async (cause, text) => {
  (await store(await text())).thenRefused("invalid_private_key", cause).thenEvents();
});

test("a protected key needs its passphrase, and an unprotected key ignores one", async () => {
  const key = await pgpKey({ passphrase: "größer 🔑" });
  (await store(key.privateKey)).thenRefused("wrong_passphrase", /give its passphrase/);
  (await store(key.privateKey, "grosser")).thenRefused("wrong_passphrase", /does not unlock/);
  (await store(key.privateKey, "größer 🔑 ")).thenRefused("wrong_passphrase", /white space/);
  (await store(key.privateKey, "größer 🔑")).thenAccepted({ keyId: key.keyId });
  (await store(plain.privateKey, "needless")).thenAccepted();
});

test("storing a key again replaces it, and deleting says whether it existed", async () => {
  const scenario = new Scenario({ now: Date.now() });
  (await store(plain.privateKey, undefined, scenario)).thenAccepted({ replaced: false });
  (await store(plain.privateKey, undefined, scenario)).thenAccepted({ replaced: true });
  const [[first], [deleted, second]] = scenario.entries.map(({ events }) => events);
  expect(deleted).toMatchObject({ type: "Deleted", data: { privateKey: first.data.privateKey } });
  expect(second.data.privateKey).not.toEqual(first.data.privateKey);

  const key = scenario.of(signingKey, plain.keyId);
  expect(key.when("get").result.publicKey).toBe(plain.publicKey);
  expect(JSON.stringify([key.result, key.when("list").result])).not.toContain("privateKey");
  key.when("delete").thenAccepted({ existed: true }).when("delete").thenAccepted({ existed: false });
});

test("a task that times out terminates its thread, and the next task gets a new thread", async () => {
  const slow = await pgpKey({ subkeys: [], passphrase: "a", config: { s2kIterationCountByte: 224 } });
  const cut = unlockKey(slow.privateKey, "a", Date.now(), AbortSignal.timeout(1));
  const next = unlockKey(plain.privateKey, undefined, Date.now(), signal);
  await expect(cut).rejects.toThrow(/abort/);
  expect((await next).publicKey).toBe(plain.publicKey);
});
