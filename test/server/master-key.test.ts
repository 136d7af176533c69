import { randomBytes } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { rewrapKeyring } from "../../src/engine/keyring/rewrap.js";
import { unwrap } from "../../src/engine/keyring/wrapping.js";
import { JetStream } from "../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../src/engine/nats/subject-names.js";
import { provision } from "../../src/engine/provision/provision.js";
import { connect, keyManager } from "../../src/index.js";
import { rotateInFolder, rotateOnNats } from "../../src/server/master-key.js";
import { serve } from "../../src/server/serve.js";
import { startNats } from "../../src/tools/embedded/index.js";
import { runCli } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { wrappedKeysUnder } from "../support/files.js";
import { cleanUp, startTestCluster, tempFolder } from "../support/nats/servers.js";

const openedBy = (masterKey, folder) =>
  wrappedKeysUnder(folder).flatMap(({ id, data }) => (unwrap(id, data, [masterKey]) ? id : []));

async function natsOnFolder() {
  const folder = tempFolder();
  const nats = await startNats({ folder, sharesProcessGroup: true });
  cleanUp(() => nats.stop());
  return { folder, url: nats.url };
}

/** A deployment with no host, and three data keys. */
async function keyringOn(servers, namespace = "latchlog", replicas = 1) {
  const keys = { masterKey: randomBytes(32), previousMasterKey: randomBytes(32) };
  const open = async () => {
    const js = await JetStream.connect({ servers }, new SubjectNames(namespace));
    cleanUp(() => js.nats.close());
    return js;
  };
  const js = await open();
  const joinWith = async (masterKey, previousMasterKey?, on = js) =>
    (await provision(on, masterKey, [], { previousMasterKey, replicas })).keyring;
  const old = await joinWith(keys.previousMasterKey);
  const values = new Map<string, Buffer>();
  for (const key of [1, 2, 3].map(() => randomBytes(32))) values.set(await old.add(key), key);
  const expectAllIn = async (keyring) => {
    for (const [id, key] of values) expect(await keyring.get(id)).toEqual(key);
  };
  return { js, open, keys, old, values, joinWith, expectAllIn };
}

describe("a keyring", () => {
  test("a destroyed key is gone from NATS's files, and destroying it again is no error", async () => {
    const { folder, url } = await natsOnFolder();
    const { old, keys, values } = await keyringOn(url);
    const [first, middle, last] = values.keys();
    expect(openedBy(keys.previousMasterKey, folder)).toEqual(expect.arrayContaining([first, middle, last]));
    await Promise.all([old.destroy(first), old.destroy(first), old.destroy(last)]);
    expect(openedBy(keys.previousMasterKey, folder).filter((id) => values.has(id))).toEqual([middle]);
  });

  test("a rotation that crashes after any of its writes loses nothing, and the next run finishes it", async () => {
    const { folder, url } = await natsOnFolder();
    // Five keys, each with a write and an erasure.
    for (let crashAfter = 1; crashAfter <= 10; crashAfter++) {
      const { js, open, keys, joinWith, expectAllIn } = await keyringOn(url, `n${crashAfter}`);
      const crashing = await open();
      const request = crashing.nats.request.bind(crashing.nats);
      let writes = 0;
      vi.spyOn(crashing.nats, "request").mockImplementation(async (subject, ...rest) => {
        const reply = await request(subject, ...rest);
        if (/\.key\.|MSG\.DELETE/.test(subject) && ++writes === crashAfter) await crashing.nats.close();
        return reply;
      });
      await expect(rewrapKeyring(crashing, keys)).rejects.toMatchObject({ code: "closed" });
      await expectAllIn(await joinWith(keys.masterKey, keys.previousMasterKey));
      if (crashAfter < 9) {
        for (const alone of Object.values(keys)) await expect(joinWith(alone)).rejects.toThrow(/unfinished/);
        const swapped = { masterKey: keys.previousMasterKey, previousMasterKey: keys.masterKey };
        await expect(rewrapKeyring(js, swapped)).rejects.toThrow(/the other way/);
      }
      await rewrapKeyring(js, keys);
      await expectAllIn(await joinWith(keys.masterKey));
      expect(openedBy(keys.previousMasterKey, folder)).toEqual([]);
      expect(openedBy(keys.masterKey, folder)).toHaveLength(5);
    }
  });

  test.each(["both keys", "the old key"])(
    "a host with %s that adds a key during a rotation leaves nothing encrypted with the old key",
    async (held) => {
      const { folder, url } = await natsOnFolder();
      const { js, open, keys, joinWith } = await keyringOn(url);
      const slow = await open();
      const keyring = await joinWith(
        keys.previousMasterKey,
        held === "both keys" ? keys.masterKey : undefined,
        slow,
      );
      const publish = slow.publish.bind(slow);
      vi.spyOn(slow, "publish").mockImplementationOnce(async (...given) => {
        await rewrapKeyring(js, keys);
        return publish(...given);
      });
      const key = randomBytes(32);
      const adding = keyring.add(key);
      if (held === "both keys")
        expect(await adding.then(async (id) => (await joinWith(keys.masterKey)).get(id))).toEqual(key);
      else await expect(adding).rejects.toMatchObject({ code: "wrong_master_key" });
      expect(openedBy(keys.previousMasterKey, folder)).toEqual([]);
    },
  );

  test("a key that is destroyed as it is being rewrapped does not come back", async () => {
    const { js, keys, values, joinWith } = await keyringOn((await natsOnFolder()).url);
    const both = await joinWith(keys.masterKey, keys.previousMasterKey);
    const [id] = values.keys();
    const publish = js.publish.bind(js);
    vi.spyOn(js, "publish").mockImplementation(async (subject, ...rest) => {
      if (subject.endsWith(id)) await both.destroy(id);
      return publish(subject, ...rest);
    });
    await rewrapKeyring(js, keys);
    await expect(both.get(id)).rejects.toMatchObject({ code: "key_missing" });
  });

  test("two runs at once on three replicas leave one copy of each key, and a third has nothing to do", async () => {
    const { js, keys, joinWith, expectAllIn } = await keyringOn(
      (await startTestCluster()).urls,
      "latchlog",
      3,
    );
    const [one, other] = await Promise.all([rewrapKeyring(js, keys), rewrapKeyring(js, keys)]);
    expect(one.rewrapped + other.rewrapped).toBeGreaterThanOrEqual(5);
    expect(await rewrapKeyring(js, keys)).toEqual({ rewrapped: 0, unreadable: [] });
    await expectAllIn(await joinWith(keys.masterKey));
    expect((await js.info("latchlog_key")).state.messages).toBe(5);
  });
});

test("rotation requires every running host to hold both keys, and no command fails during it", async () => {
  const { folder, url } = await natsOnFolder();
  const deployment = deploymentOn(url);
  const keys = { masterKey: randomBytes(32), previousMasterKey: deployment.masterKey };
  const rotate = (more = {}) => rotateOnNats({ servers: url }, deployment.namespace, { ...keys, ...more });
  const unready = await deployment.host();
  const hosts = [await deployment.host(keys), await deployment.host(keys)];
  const manager = (await deployment.client()).actor(keyManager);
  await expect(rotate()).rejects.toMatchObject({
    code: "hosts_not_ready",
    message: expect.stringContaining(unready.id),
  });
  await expect(rotate({ previousMasterKey: randomBytes(32) })).rejects.toMatchObject({
    code: "wrong_master_key",
  });
  await unready.stop();

  const tenants: string[] = [];
  function addTenant() {
    const tenant = `t${tenants.length}`;
    tenants.push(tenant);
    return manager.ensure({ algorithm: "EdDSA" }, { tenant });
  }
  await addTenant();
  const env = {
    LATCHLOG_MASTER_KEY: keys.masterKey.toString("base64"),
    LATCHLOG_PREVIOUS_MASTER_KEY: keys.previousMasterKey.toString("base64"),
  };
  let isOver = false;
  const rotation = runCli(["master-key", "rotate", "--nats", url, "--namespace", deployment.namespace], {
    env,
  });
  void rotation.then(() => (isOver = true));
  while (!isOver && tenants.length < 300) await addTenant();
  expect(await rotation).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Rewrapped \d+ keys/) });
  await addTenant();

  for (const host of hosts) await host.stop();
  expect(openedBy(keys.previousMasterKey, folder)).toEqual([]);
  await expect(deployment.host()).rejects.toThrow(/last rotated to/);
  await deployment.host({ masterKey: keys.masterKey });
  await Promise.all(tenants.map((tenant) => manager.sign({ claims: {} }, { tenant })));
});

describe("a data folder", () => {
  async function using(dataDir, namespace, work) {
    const server = await serve({ dataDir, namespace });
    const latch = await connect({ dataDir, namespace });
    try {
      return await work(latch.actor(keyManager));
    } finally {
      await latch.close();
      await server.stop();
    }
  }
  const keyIn = (...path) => Buffer.from(readFileSync(join(...path), "utf8"), "base64");

  test("is served while its rotation is interrupted, and then gets one new key for all namespaces", async () => {
    const dataDir = tempFolder();
    const rotate = () => runCli(["master-key", "rotate", "--data-dir", dataDir, "--json"]);
    await using(dataDir, "other", (manager) => manager.ensure({ algorithm: "ES256" }));
    const old = keyIn(dataDir, "master.key");
    const abort = new AbortController();
    await expect(
      rotateInFolder(dataDir, { signal: abort.signal, onProgress: () => abort.abort() }),
    ).rejects.toThrow();
    await using(dataDir, "other", async (manager) => {
      await manager.rotate();
      expect((await rotate()).stderr).toMatch(/stop it for the rotation/);
    });
    await using(dataDir, "latchlog", (manager) => manager.ensure({ algorithm: "ES256" }));
    expect(openedBy(old, dataDir)).toHaveLength(2);

    const { retiredKeyFile, rewrapped } = JSON.parse((await rotate()).stdout);
    expect([rewrapped, keyIn(retiredKeyFile)]).toEqual([2, old]);
    expect(existsSync(join(dataDir, "master.key.next"))).toBe(false);
    expect(openedBy(old, dataDir)).toEqual([]);
    expect(openedBy(keyIn(dataDir, "master.key"), dataDir)).toHaveLength(7);
    await using(dataDir, "other", (manager) => manager.sign({ claims: {} }));

    writeFileSync(join(dataDir, "master.key"), old.toString("base64"));
    await expect(serve({ dataDir })).rejects.toMatchObject({ code: "wrong_master_key" });
    await expect(rotateInFolder(dataDir)).rejects.toMatchObject({ code: "wrong_master_key" });
  });

  test("keeps its namespace in the env file after a rotation", async () => {
    const dataDir = tempFolder();
    await (await serve({ dataDir, namespace: "other", layout: { regions: ["enam"] } })).stop();
    await rotateInFolder(dataDir);
    expect(readFileSync(join(dataDir, "env"), "utf8")).toMatch(/^LATCHLOG_NAMESPACE=other$/m);
  });

  test("that does not exist is not created by a rotation", async () => {
    const dataDir = join(tempFolder(), "typo");
    await expect(rotateInFolder(dataDir)).rejects.toMatchObject({ code: "not_deployed" });
    expect(existsSync(dataDir)).toBe(false);
  });
});
