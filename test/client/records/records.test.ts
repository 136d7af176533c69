import { createCipheriv, hkdfSync, randomBytes } from "node:crypto";
import { inspect } from "node:util";
import { beforeAll, describe, expect, test } from "vitest";
import { z } from "zod";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { defineFamily, type Latch, RefusedError, readyFamilies } from "../../../src/index.js";
import { oneRegion, plainClient, range } from "../../engine/host/fixtures.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats } from "../../support/nats/servers.js";
import { codeOf } from "../../support/samples/oauth.js";

const { identities, challenges, mfa_secrets, wallet_credentials, wallet_credentials_by_identity } =
  readyFamilies;
const notes = defineFamily({ name: "notes" });
const seats = defineFamily({ name: "seats", value: z.object({ role: z.enum(["owner", "member"]) }) });
const pins = defineFamily({ name: "pins", value: z.string().length(4), secret: true });
const encryptionKey = randomBytes(32);

let servers: string;
let deployment: ReturnType<typeof deploymentOn>;
let latch: Latch;
let plain: Awaited<ReturnType<typeof plainClient>>;
let tenants = 0;

beforeAll(async () => {
  servers = (await startTestNats()).url;
  deployment = deploymentOn(servers, { families: [notes, seats, pins], layout: oneRegion });
  await Promise.all([deployment.host(), deployment.js()]);
  latch = await deployment.client();
  plain = await plainClient(servers, deployment.namespace);
});

/** A store in a tenant of its own, and the same tenant as a plain NATS client sees it. */
function setUp(options = {}) {
  const tenant = `t${tenants++}`;
  return {
    tenant,
    store: latch.records({ tenant, encryptionKey, ...options }),
    wire: (command: string, data: object, lane = "direct") =>
      plain[lane]({ tenant, actor: "records", command, data }),
    entries: async () => (await deployment.entriesOf("records")).filter((entry) => entry.tenant === tenant),
  };
}

test.each(["direct", "queued"])("the wire contract holds for a plain client on the %s lane", async (lane) => {
  const { wire, store } = setUp();
  await store.put(challenges, "c-1", "nonce");
  const ops = [
    { op: "put", family: "identities", key: ["i-1"], value: { status: "active" }, ifAbsent: true },
    { op: "delete", family: "challenges", key: ["c-1"] },
  ];
  expect((await wire("batch", { ops }, lane)).result).toEqual({ revision: 2, deleted: 1 });
  expect((await wire("get", { family: "identities", key: ["i-1"] }, lane)).result).toEqual({
    value: { status: "active" },
    revision: 2,
  });
  expect((await wire("get", { family: "challenges", key: ["c-1"] }, lane)).error.code).toBe("not_found");
  expect((await wire("batch", { ops }, lane)).error.code).toBe("conflict");
  expect(await setUp().store.exists(identities, "i-1"), "in another tenant").toBe(false);
});

test("of 100 concurrent batches that claim one key, one wins and the rest leave nothing behind", async () => {
  const { tenant, store, entries } = setUp();
  const clients = await Promise.all(
    range(4).map((at) => deployment.client({ lane: at % 2 ? "direct" : "queued" })),
  );
  const follower = await store.follow([identities, wallet_credentials, wallet_credentials_by_identity]);
  const claim = (contender: number) =>
    clients[contender % 4]
      .records({ tenant })
      .batch()
      .put(identities, contender, {})
      .put(wallet_credentials, "0xab", contender, { ifAbsent: true })
      .put(wallet_credentials_by_identity, [contender, "0xab"], null)
      .commit();
  const outcomes = await Promise.all(range(100).map((contender) => codeOf(claim(contender))));
  expect(outcomes.toSorted()).toEqual([...Array(99).fill("conflict"), "ok"]);

  const winner = outcomes.indexOf("ok");
  await follower.catchUp();
  for (const reads of [store, follower]) {
    expect((await reads.scan(identities)).items).toMatchObject([{ key: [winner] }]);
    expect((await reads.scan(wallet_credentials)).items).toMatchObject([{ value: winner }]);
    expect((await reads.scan(wallet_credentials_by_identity)).items).toMatchObject([
      { key: [winner, "0xab"] },
    ]);
  }
  expect((await entries()).flatMap(({ events }) => events)).toHaveLength(3);
});

test("values that JSON cannot represent round-trip, through the host and through a follower", async () => {
  const { store, wire } = setUp();
  const value = {
    at: new Date(1),
    big: -(2n ** 70n),
    odd: [Number.NaN, -0],
    raw: Uint8Array.of(1),
    own: { $date: 1 },
  };
  const key = [Buffer.of(255), -0.5, "a"];
  await store.batch().put(notes, key, value).put(mfa_secrets, "a", value).commit();
  for (const reads of [store, await store.follow([notes, mfa_secrets])]) {
    (await reads.get(notes, key)).value.odd.pop();
    expect(await reads.get(notes, key)).toStrictEqual({ key, value, revision: 1, expiresAt: undefined });
    expect((await reads.get(mfa_secrets, "a")).value).toStrictEqual(value);
  }
  expect((await wire("get", { family: "notes", key: [{ $bytes: "/w==" }, -0.5, "a"] })).result.value).toEqual(
    {
      at: { $date: "1970-01-01T00:00:00.001Z" },
      big: { $bigint: "-1180591620717411303424" },
      odd: [{ $number: "NaN" }, { $number: "-0" }],
      raw: { $bytes: "AQ==" },
      own: { $object: { $date: 1 } },
    },
  );
});

test("a raw op is not sent if JSON would change it, or if it holds an unencrypted secret", async () => {
  const { tenant, store } = setUp();
  const send = async (op: object) => {
    const data = { ops: [{ op: "put", family: "notes", key: "a", value: 1, ...op }] };
    return (await latch.send({ tenant, actor: "records", command: "batch", data })).error?.code;
  };
  for (const value of [new Date(0), Buffer.of(1), 1n, Number.NaN, -0, [undefined], new Map()]) {
    expect(await send({ value: { inner: value } }), inspect(value)).toBe("invalid_value");
  }
  expect(await send({ key: [new Date(0)] })).toBe("invalid_key");
  const data = { family: "mfa_secrets", key: "a", value: "seed" };
  expect(await codeOf(latch.enqueue({ tenant, actor: "records", command: "put", data }))).toBe(
    "not_encrypted",
  );
  expect((await store.scan(notes)).items).toEqual([]);
  expect(await send({ value: { at: { $date: new Date(0).toJSON() }, gone: undefined } })).toBeUndefined();
  expect((await store.get(notes, "a")).value).toStrictEqual({ at: new Date(0) });
});

test("records of the maximum size and depth can be read, even by many concurrent scans", async () => {
  const { store } = setUp({ lane: "direct" });
  const deepest = range(authLimits.recordDepth).reduce((inner) => [inner], new Date(0));
  await store.batch().put(identities, "deep", deepest).commit();
  expect((await store.get(identities, "deep")).value).toEqual(deepest);
  await Promise.all(range(5).map((key) => store.put(notes, key, "a".repeat(authLimits.recordBytes - 2))));
  const pages = await Promise.all(range(8).map(() => store.scan(notes)));
  expect(pages.map(({ items, next }) => [items.length, next])).toEqual(Array(8).fill([3, [2]]));
});

describe("errors", () => {
  test.each([
    ["not_found", (store) => store.get(notes, "absent")],
    ["conflict", (store) => store.delete(notes, "absent", { ifPresent: true })],
    ["unknown_family", (store) => store.find(defineFamily({ name: "unserved" }), "a")],
    ["unknown_family", (store) => store.get("notes", "a")],
    ["invalid_key", (store) => store.exists(notes, undefined)],
    ["invalid_value", (store) => store.put(notes, "a", new Map())],
    ["invalid_value", (store) => store.put(seats, "a", { role: "king" })],
    ["invalid_value", (store) => store.put(defineFamily({ name: "seats" }), "a", { role: "king" })],
    ["invalid_value", (store) => store.put(pins, "a", "too long")],
    ["invalid_value", (store) => store.put(defineFamily({ name: "notes", secret: true }), "a", 1)],
    ["invalid_input", (store) => store.put(notes, "a", 1, { ifabsent: true })],
    ["invalid_input", (store) => store.put(notes, "a", 1, { ifRevision: undefined })],
    ["invalid_input", (store) => store.put(notes, "a", 1, { tenant: "other" })],
    ["invalid_input", (store) => store.scan(notes, { prefx: ["a"] })],
    ["too_large", (store) => store.put(notes, "a", "a".repeat(authLimits.recordBytes))],
    [
      "too_large",
      (store) =>
        range(3)
          .reduce((batch, key) => batch.put(notes, key, "a".repeat(1e5)), store.batch())
          .commit(),
    ],
  ])("%s: case %#", async (code, call) => {
    const { store } = setUp();
    const error = await call(store).catch((thrown) => thrown);
    expect([error.code, error instanceof RefusedError]).toEqual([code, true]);
    expect((await store.scan(notes)).items).toEqual([]);
  });

  test("with no host a read is unavailable and can be retried, and with no NATS a follower is stale", async () => {
    const nats = await startTestNats();
    const isolated = deploymentOn(nats.url, { layout: oneRegion });
    const host = await isolated.host();
    const client = await isolated.client();
    await client.records().put(identities, "a", 1n);
    const follower = await client.records().follow([identities], { maxStalenessMs: 1000 });
    await host.stop();
    const error = await client
      .records({ lane: "direct", timeoutMs: 1000 })
      .find(identities, "a")
      .catch((thrown) => thrown);
    expect(error.code).toBe("unavailable");
    const next = await isolated.host();
    await expect.poll(() => error.retry()).toMatchObject({ key: ["a"], value: 1n });

    await next.stop();
    await nats.kill();
    await expect.poll(() => follower.isFresh()).toBe(false);
    const reads = [() => follower.exists(identities, "b"), () => [...follower.all(identities)]];
    for (const read of reads) expect(read).toThrow(expect.objectContaining({ code: "stale" }));
  });
});

describe("a batch", () => {
  test("that is rolled back sends nothing, and cannot be committed", async () => {
    const { store, entries } = setUp();
    const batch = store.batch().put(notes, "a", 1);
    batch.rollback();
    expect(await codeOf(batch.commit())).toBe("closed");
    expect(() => batch.put(notes, "b", 1)).toThrow("rolled back");
    expect([await store.exists(notes, "a"), await entries()]).toEqual([false, []]);
  });

  test("is sent once, with its values as they were when they were added", async () => {
    const { store } = setUp();
    const value = { count: 1 };
    const batch = store.batch().put(notes, "a", value);
    value.count++;
    expect(await Promise.all([batch.commit(), batch.commit()].map(codeOf))).toEqual(["ok", "closed"]);
    expect(await store.get(notes, "a")).toMatchObject({ value: { count: 1 }, revision: 1 });
  });

  test("with one op that cannot be stored is refused whole", async () => {
    const { store } = setUp();
    const batch = store.batch().put(notes, "a", 1).put(notes, "b", undefined).put(notes, "c", 1);
    expect(await codeOf(batch.commit())).toBe("invalid_value");
    expect((await store.scan(notes)).items).toEqual([]);
  });
});

test("a follower holds only the chosen families, and sees a write that was awaited everywhere", async () => {
  const { store } = setUp();
  const follower = await store.follow([notes]);
  const changed = [];
  follower.changes.subscribe(({ type, data }) => changed.push([type, data.family]));
  await store.batch().put(identities, "a", 1).put(notes, "a", 2).commit({ until: "everywhere" });
  expect(follower.get(notes, "a").value).toBe(2);
  expect(await store.delete(notes, "a", { until: "everywhere" })).toMatchObject({ existed: true });
  expect(() => follower.get(notes, "a")).toThrow(expect.objectContaining({ code: "not_found" }));
  expect(() => follower.find(identities, "a")).toThrow(expect.objectContaining({ code: "not_followed" }));
  expect(changed).toEqual([
    ["Put", "notes"],
    ["Deleted", "notes"],
  ]);
});

describe("a secret family", () => {
  const seed = "JBSWY3DPEHPK3PXP";

  test("shows its values to nobody but a client with the key", async () => {
    const { tenant, store, wire } = setUp();
    const traffic = [];
    const tap = plain.nats.subscribe(">", { callback: (_, { data }) => traffic.push(Buffer.from(data)) });
    await plain.nats.flush();
    await store.put(mfa_secrets, "ada", { seed });
    expect((await store.get(mfa_secrets, "ada")).value).toEqual({ seed });
    const { data } = (await wire("get", { family: "mfa_secrets", key: "ada" })).result.value.$encrypted;
    await tap.drain();
    const seen = `${Buffer.concat(traffic)}${JSON.stringify(await deployment.commitsOf("records"))}`;
    expect(seen).toContain(data);
    expect(`${seen}${Buffer.from(data, "base64")}`).not.toContain(seed);
    expect(inspect(store, { depth: 9, showHidden: true })).not.toContain("Buffer");

    const keyless = latch.records({ tenant });
    expect(await keyless.exists(mfa_secrets, "ada")).toBe(true);
    expect(await codeOf(keyless.find(mfa_secrets, "ada"))).toBe("encryption_key_missing");
    expect(await codeOf(keyless.put(mfa_secrets, "bob", seed))).toBe("encryption_key_missing");
  });

  test.each(["auth_credentials", "mfa_secrets", "signing_keys", "pins"])(
    "%s refuses a value in the clear, and keeps nothing of it",
    async (family) => {
      const { wire, entries } = setUp();
      const put = {
        op: "put",
        family,
        key: family === "auth_credentials" ? ["ada", "totp"] : "ada",
        value: seed,
      };
      const reply = await wire("batch", { ops: [{ ...put, family: "notes", value: 1 }, put] });
      expect(reply.error.code).toBe("not_encrypted");
      expect(JSON.stringify([reply, deployment.logged])).not.toContain(seed);
      expect(await entries()).toEqual([]);
    },
  );

  test.each([
    ["names a field", z.record(z.string(), z.boolean()), { [seed]: 1 }],
    ["names an unknown field", z.strictObject({}), { [seed]: 1 }],
    ["throws", z.string().refine((text) => new URL(text)), seed],
  ])("keeps a value out of the error when its schema %s", async (_, value, given) => {
    const family = defineFamily({ ...mfa_secrets, value });
    const error = await setUp()
      .store.put(family, "ada", given)
      .catch((thrown) => thrown);
    expect(inspect(error, { depth: 9 })).not.toContain(seed);
    expect(error.code).toBe("invalid_value");
  });

  test("accepts a value that a plain client has encrypted as the guide describes", async () => {
    const { tenant, store, wire } = setUp();
    const iv = randomBytes(12);
    const derived = (info: string, bytes: number) =>
      Buffer.from(hkdfSync("sha256", encryptionKey, "", info, bytes));
    const cipher = createCipheriv("aes-256-gcm", derived("latchlog records", 32), iv).setAAD(
      Buffer.from(`pins s:ada!\`l\n${tenant}`),
    );
    const data = Buffer.concat([iv, cipher.update('"1234"'), cipher.final(), cipher.getAuthTag()]).toString(
      "base64",
    );
    const key = derived("latchlog records key name", 8).toString("hex");
    await wire("put", { family: "pins", key: "ada l", value: { $encrypted: { key, data } } });
    expect((await store.get(pins, "ada l")).value).toBe("1234");
  });

  test("does not decrypt a value that was copied to another key, family or tenant", async () => {
    const [here, there] = [setUp(), setUp()];
    await here.store.put(pins, "eve", "1234");
    const { value } = (await here.wire("get", { family: "pins", key: "eve" })).result;
    for (const [{ wire, store }, family, key] of [
      [here, pins, "ada"],
      [here, mfa_secrets, "eve"],
      [there, pins, "eve"],
    ]) {
      expect((await wire("put", { family: family.name, key, value })).ok).toBe(true);
      expect(await codeOf(store.get(family, key))).toBe("undecryptable");
    }
  });

  test("does not trust a value that was put while the family was not secret", async () => {
    const { store } = setUp();
    await store.put(notes, "a", "chosen by anyone");
    expect(await codeOf(store.get(defineFamily({ ...notes, secret: true }), "a"))).toBe("not_encrypted");
  });

  test("can be migrated to a new encryption key one record at a time", async () => {
    const { tenant, store } = setUp();
    await store.batch().put(pins, "ada", "1234").put(pins, "bob", "5678").commit();
    const newKey = randomBytes(32).toString("base64");
    const after = latch.records({ tenant, encryptionKey: `${newKey}\n` });
    expect(await codeOf(after.get(pins, "ada"))).toBe("encryption_key_missing");

    const both = latch.records({ tenant, encryptionKey: newKey, previousEncryptionKeys: [encryptionKey] });
    for await (const { key, value, revision } of both.all(pins, { limit: 1 })) {
      await both.put(pins, key, value, { ifRevision: revision, keepExpiry: true });
    }
    expect((await after.scan(pins)).items.map(({ value }) => value)).toEqual(["1234", "5678"]);
  });

  test.each(["hunter2", "", "ab".repeat(32), new Uint8Array(16), null])("refuses the key %o", (key) => {
    expect(() => latch.records({ encryptionKey: key })).toThrow("encryptionKey: expected 32 bytes");
  });
});
