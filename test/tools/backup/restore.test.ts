import { randomBytes } from "node:crypto";
import { statSync } from "node:fs";
import { join } from "node:path";
import { decodeProtectedHeader } from "jose";
import { beforeAll, expect, test } from "vitest";
import { Keyring } from "../../../src/engine/keyring/keyring.js";
import { readDeployment } from "../../../src/engine/log/deployment.js";
import { apiKeyIndex, jwksIndex, keyManager, version } from "../../../src/index.js";
import { backUp, restore } from "../../../src/tools/backup/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestCluster, startTestNats, tempFolder } from "../../support/nats/servers.js";
import { get, put, settings } from "./actors.js";

let servers: string;
beforeAll(async () => {
  servers = (await startTestNats()).url;
});

async function serving(more = {}, url = servers) {
  const source = deploymentOn(url, { ...settings, ...more });
  const host = await source.host();
  return { ...source, running: host, latch: await source.client() };
}

async function backupOf(source, options = {}) {
  const file = join(tempFolder(), "latchlog.backup");
  return { file, masterKey: source.masterKey, summary: await backUp(await source.js(), file, options) };
}

/** An empty namespace, and the ways to restore into it and to serve it. */
function targetFor({ file, masterKey }, url: string | string[] = servers, more = {}) {
  const target = deploymentOn(url, { ...settings, ...more });
  const { namespace } = target;
  return {
    ...target,
    masterKey,
    restore: (options = {}) =>
      restore(file, { into: { nats: { servers: url } }, masterKey, namespace, ...options }),
    host: () => target.host({ masterKey }),
  };
}

async function restored(backup, url = servers) {
  const target = targetFor(backup, url);
  await target.restore();
  await target.host();
  return { ...target, latch: await target.client() };
}

const hashes = (commits) => commits.map(({ hash, signature }) => [hash, signature]);
const baseOf = async (source) => (await (await source.logsOf("notes"))[0].last())?.marks.base;

test("restoring into an empty server gives the same state and hash chain, with a new log ID", async () => {
  const source = await serving({ layout: undefined, snapshotAfterBytes: 1 });
  const kept = await source.latch.apiKeys.create({ name: "kept", scopes: ["a"] });
  const revoked = await source.latch.apiKeys.create({ name: "revoked", scopes: [] });
  await source.latch.apiKeys.revoke(revoked.id);
  await put(source.latch, "note", "n", "line\nbreak é \u2028");
  await source.running.stop();
  const backup = await backupOf(source);
  expect(statSync(backup.file).mode & 0o777).toBe(0o600);

  const target = targetFor(backup, (await startTestNats()).url, { layout: undefined });
  const { log } = await target.restore();
  const before = await readDeployment(await source.js());
  expect(log).not.toBe(before.log);
  expect(await readDeployment(await target.js())).toEqual({ ...before, log, ancestors: [before.log] });
  for (const group of Object.keys(before.groups)) {
    expect(hashes(await target.commitsOf(group))).toEqual(hashes(await source.commitsOf(group)));
  }

  await target.host();
  const latch = await target.client();
  const keys = await latch.follow(apiKeyIndex);
  expect(keys.verify(kept.secret)).toMatchObject({ valid: true, key: { scopes: ["a"] } });
  expect(keys.verify(revoked.secret)).toEqual({ valid: false, reason: "revoked" });
  expect(await get(latch, "note", "n")).toBe("line\nbreak é \u2028");
  await latch.apiKeys.revoke(kept.id, { until: "everywhere" });
  expect(keys.verify(kept.secret).valid).toBe(false);
  expect(target.logged.filter(({ level }) => level !== "info")).toEqual([]);
});

test("a backup under load holds every command that was answered before it, with no gap", async () => {
  const source = await serving();
  let [answered, running] = [0, true];
  const load = ["queued", "direct", "direct"].map(async (lane) => {
    while (running)
      answered = Math.max((await source.latch.actor(version).next({}, { lane })).version, answered);
  });
  await expect.poll(() => answered).toBeGreaterThan(100);
  const minVersion = answered;
  const backup = await backupOf(source);
  const maxVersion = answered + load.length;
  running = false;
  await Promise.all(load);

  const target = await restored(backup);
  const next = (await target.latch.actor(version).next({})).version;
  expect(next).toBeGreaterThan(minVersion);
  expect(next).toBeLessThanOrEqual(maxVersion + 1);
  const versions = (await target.entriesOf("control")).map(({ events }) => events[0].data.version);
  expect(versions).toEqual(Array.from({ length: next }, (_, index) => index + 1));
});

test("a restore voids one-time values and forgets command IDs", async () => {
  const source = await serving();
  await put(source.latch, "ticket", "old", "t");
  await put(source.latch, "note", "n", "first", { id: "c-1" });
  const target = await restored(await backupOf(source));
  expect(await get(source.latch, "ticket", "old")).toBe("t");
  expect(await get(target.latch, "ticket", "old")).toBe("not_found");
  expect(await put(target.latch, "note", "n", "second", { id: "c-1" })).toMatchObject({ ok: true });
  expect(await get(target.latch, "note", "n")).toBe("second");
});

test("every tenant's JWT keys are replaced before any host runs, under the newer master key", async () => {
  const source = await serving({ retention: { control: 1 } });
  const send = (latch, tenant: string, command: string, data = {}, more = {}) =>
    latch.send({ actor: "keyManager", tenant, command, data, ...more }, { lane: "direct" });
  // One tenant's key is only in the compaction snapshot, and the other's keys are only in commits.
  await send(source.latch, "acme", "ensure", { algorithm: "EdDSA" }, { deadline: Date.now() + 1500 });
  await expect.poll(async () => (await source.entriesOf("control")).length).toBe(0);
  await source.latch.actor(keyManager).ensure({ algorithm: "ES256", overlapSeconds: 600 });
  await source.latch.actor(keyManager).rotate({});
  const backup = await backupOf(source);

  const target = targetFor(backup);
  const masterKey = randomBytes(32);
  const { jwtKeys } = await target.restore({ masterKey, previousMasterKey: backup.masterKey });
  const entries = (await target.entriesOf("control")).filter(({ caller }) => caller === "_restore");
  expect(entries.map(({ tenant, events }) => [tenant, ...events.map(({ type }) => type)])).toEqual([
    ["acme", "Rotated", "Revoked"],
    ["default", "Rotated", "Revoked", "Revoked"],
  ]);
  const published = async (tenant: string) =>
    (await (await target.client({ tenant })).follow(jwksIndex)).jwks().keys;
  expect(await published("acme")).toMatchObject([{ kid: jwtKeys[0].kid, alg: "EdDSA" }]);
  expect(await published("default")).toMatchObject([{ kid: jwtKeys[1].kid, alg: "ES256" }]);

  await expect(target.host()).rejects.toMatchObject({ code: "wrong_master_key" });
  await deploymentOn(servers, { ...settings, namespace: target.namespace }).host({ masterKey });
  const latch = await target.client();
  for (const { tenant, kid } of jwtKeys) {
    const { result } = await send(latch, tenant, "sign", { claims: {} });
    expect(decodeProtectedHeader(result.jwt).kid).toBe(kid);
  }
  expect(await latch.actor(keyManager).get()).toMatchObject({ overlapSeconds: 600 });
  const keyring = new Keyring(await target.js(), masterKey);
  for (const { data } of entries.flatMap(({ events }) => events.slice(1))) {
    await expect.poll(() => keyring.get(data.privateKey.key).catch(({ code }) => code)).toBe("key_missing");
  }
});

test("a trimmed group survives repeated restores, whether or not a host runs between them", async () => {
  const source = await serving({ retention: { notes: 1 } });
  // A commit is kept for as long as its command ID is remembered, which a near deadline shortens.
  const soon = () => ({ deadline: Date.now() + 3000 });
  const long = "x".repeat(200_000);
  for (const key of ["a", "b", "c"]) await put(source.latch, "note", key, key + long, soon());
  await put(source.latch, "ticket", "t", "in the base", soon());
  await expect.poll(async () => (await source.entriesOf("notes")).length).toBe(0);
  await put(source.latch, "note", "tail", "after the base");
  expect((await baseOf(source)).state.bytes).toBeGreaterThan(600_000);

  const first = await restored(await backupOf(source));
  await put(first.latch, "note", "later", "in the first restore");
  const unserved = targetFor(await backupOf(first));
  await unserved.restore();
  const last = await restored(await backupOf(unserved));

  const read = await Promise.all(["a", "c", "tail", "later"].map((key) => get(last.latch, "note", key)));
  expect(read).toEqual([`a${long}`, `c${long}`, "after the base", "in the first restore"]);
  expect(await get(last.latch, "ticket", "t")).toBe("not_found");
  expect((await readDeployment(await last.js())).ancestors).toHaveLength(3);
});

test("a partition that is trimmed during a backup is copied again", async () => {
  const source = await serving();
  await put(source.latch, "note", "a", "trimmed meanwhile", { deadline: Date.now() + 1500 });
  const js = await source.js();
  const [log] = await source.logsOf("notes");
  const firstSeq = async () => (await js.info(log.location.stream)).state.first_seq;
  // Pause the backup after it reads the head, until the commits that it would read next have been trimmed.
  const { consumers } = js.manager;
  const add = consumers.add.bind(consumers);
  consumers.add = async (stream, config) => {
    if (stream === log.location.stream) {
      consumers.add = add;
      await source.running.stop();
      await source.host({ retention: { notes: 1 } });
      await expect.poll(firstSeq).toBeGreaterThan(2);
    }
    return add(stream, config);
  };
  const target = await restored(await backupOf(source));
  expect(await baseOf(target)).toBeDefined();
  expect(await get(target.latch, "note", "a")).toBe("trimmed meanwhile");
});

test("a backup waits for queued commands, and lists the queues that no host has drained", async () => {
  const source = await serving();
  const command = (key: string) => ({ actor: "note", key, command: "put", data: { text: "queued" } });
  await source.running.stop();
  await source.latch.enqueue(command("routed"));
  await (await source.js()).publish(source.names.intake("admin").subject, JSON.stringify(command("plain")));
  const early = await backupOf(source, { queueWaitMs: 0 });
  expect(early.summary.unapplied).toEqual(["intake", "1.notes.enam.0"]);

  const [backup] = await Promise.all([backupOf(source, { queueWaitMs: 60_000 }), source.host()]);
  expect(backup.summary.unapplied).toEqual([]);
  const { latch } = await restored(backup);
  expect([await get(latch, "note", "routed"), await get(latch, "note", "plain")]).toEqual([
    "queued",
    "queued",
  ]);
});

test("followers of the old log rebuild, and its hosts stop without writing", async () => {
  const nats = await startTestNats();
  const proxy = await startProxy(nats);
  const source = deploymentOn(nats.url, settings);
  const oldHost = await source.host({ nats: { servers: proxy.url } });
  const latch = await source.client();
  const early = await latch.apiKeys.create({ name: "early", scopes: [] });
  const backup = await backupOf(source);
  const late = await latch.apiKeys.create({ name: "late", scopes: [] });
  const keys = await latch.follow(apiKeyIndex, { maxStalenessMs: 2000 });
  expect(keys.verify(late.secret).valid).toBe(true);

  // The old host sees nothing of the loss or the restore, and then finds a log that it could continue.
  proxy.blackhole();
  const { streams } = (await source.js()).manager;
  for await (const name of streams.names()) await streams.delete(name);
  const target = targetFor(backup, nats.url, { namespace: source.namespace });
  await target.restore();
  const commits = hashes(await target.commitsOf("notes"));
  proxy.heal();
  const asked = latch.send(
    { actor: "note", key: "n", command: "put", data: { text: "" } },
    { lane: "direct", timeoutMs: 2000 },
  );
  await expect(asked).rejects.toThrow();
  expect(await oldHost.failed).toMatchObject({ code: "log_replaced" });
  await oldHost.stop();
  expect(hashes(await target.commitsOf("notes"))).toEqual(commits);

  await expect.poll(() => keys.verify(late.secret)).toEqual({ valid: false, reason: "unknown" });
  await expect.poll(() => keys.verify(early.secret).valid).toBe(true);
  await target.host();
  await latch.apiKeys.revoke(early.id, { until: "everywhere" });
  expect(keys.verify(early.secret)).toEqual({ valid: false, reason: "revoked" });
});

test("an interrupted restore keeps hosts and clients out, and can be run again", async () => {
  const source = await serving();
  await put(source.latch, "note", "n", "kept");
  const target = targetFor(await backupOf(source));
  const stop = new AbortController();
  const onProgress = ({ step, done, total }) => step === "restoring" && done > total / 2 && stop.abort();
  await expect(target.restore({ signal: stop.signal, onProgress })).rejects.toThrow(/abort/);
  await expect(target.host()).rejects.toMatchObject({ code: "restoring" });
  await expect(target.client()).rejects.toThrow("run `latchlog restore` again");

  await target.restore();
  await target.host();
  expect(await get(await target.client(), "note", "n")).toBe("kept");
});

test("a namespace in use is left alone, even if it has lost its record", async () => {
  const source = await serving();
  const target = targetFor(await backupOf(source), servers, { namespace: source.namespace });
  await put(source.latch, "note", "n", "after the backup");
  await expect(target.restore()).rejects.toMatchObject({ code: "not_empty" });
  expect(await get(source.latch, "note", "n")).toBe("after the backup");

  const js = await source.js();
  const { location } = (await source.logsOf("notes"))[0];
  await js.manager.streams.delete(source.names.register("meta", "*").stream);
  await expect(target.restore()).rejects.toMatchObject({ code: "not_empty" });
  expect((await js.last(location)).data.toString()).toContain("after the backup");
});

test("a single server's backup goes into a cluster, with three replicas", async () => {
  const source = await serving();
  await put(source.latch, "note", "n", "kept");
  const target = targetFor(await backupOf(source), (await startTestCluster()).urls);
  await target.restore();
  const streams = await (await target.js()).manager.streams.list().next();
  expect(new Set(streams.map(({ config }) => config.num_replicas))).toEqual(new Set([3]));
  await target.host();
  const latch = await target.client();
  expect(await get(latch, "note", "n")).toBe("kept");
  expect(await latch.actor(version).next({})).toMatchObject({ version: 1 });
});
