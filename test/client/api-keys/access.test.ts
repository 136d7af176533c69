import { beforeAll, describe, expect, test, vi } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import {
  apiKey,
  apiKeyIndex,
  grants,
  memoryCredentials,
  memoryPeers,
  sessionTokenIndex,
} from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { outcomeOf } from "../../support/followers.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { sha } from "../../support/samples/keys.js";

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
});

const aKey = { name: "ci", scopes: ["read"] };
const everywhere = { until: "everywhere" } as const;
const namesIn = (page) => page.items.map(({ name }) => name);

async function setUp() {
  const deployment = deploymentOn(nats.url);
  const host = await deployment.host();
  const latch = await deployment.client();
  return { deployment, host, latch, apiKeys: latch.apiKeys };
}

describe("an API key", () => {
  test("keeps its secret out of the log if the secret is passed as the ID", async () => {
    const { deployment, apiKeys } = await setUp();
    const { secret } = await apiKeys.create(aKey);
    const unauthorised = (await deployment.client({ caller: "stranger" })).apiKeys;
    for (const verb of ["revoke", "disable", "enable", "update", "rotate"]) {
      await expect(unauthorised[verb](secret, {})).rejects.toMatchObject({ code: "invalid_key" });
    }
    expect(JSON.stringify(await deployment.entriesOf("access"))).not.toContain(secret);
  });

  test("is updated, disabled, enabled, rotated and revoked", async () => {
    const { latch, apiKeys } = await setUp();
    const keys = await latch.follow(apiKeyIndex);
    const { id, secret } = await apiKeys.create({ ...aKey, owner: "ada" }, everywhere);
    expect(secret).toMatch(/^lk_[\w-]{43}$/);
    expect(outcomeOf(keys.verify(secret, { scope: "write" }))).toBe("missing_scope");

    await apiKeys.update(id, { scopes: ["write"], owner: null }, everywhere);
    expect(keys.verify(secret, { scope: "write" }).key).toMatchObject({
      owner: undefined,
      prefix: secret.slice(0, 10),
    });
    await apiKeys.disable(id, everywhere);
    expect(outcomeOf(keys.verify(secret))).toBe("disabled");
    await apiKeys.enable(id, everywhere);

    const next = await apiKeys.rotate(id, { overlapSeconds: 60, secretPrefix: "acme_live_" }, everywhere);
    expect(keys.verify(secret).key.expiresAt).toBe(next.overlapEndsAt);
    expect(keys.verify(next.secret).key).toMatchObject({ id: next.id, prefix: next.secret.slice(0, 17) });
    await apiKeys.revoke(id, everywhere);
    expect([secret, next.secret].map((each) => outcomeOf(keys.verify(each)))).toEqual(["revoked", "valid"]);
    await expect(apiKeys.enable(id)).rejects.toMatchObject({ code: "revoked" });
    for (const secretPrefix of ["", "tk_", "a b", "x".repeat(17)]) {
      await expect(apiKeys.create({ ...aKey, secretPrefix })).rejects.toThrow("secretPrefix");
    }
  });

  test("is created by exactly one of many concurrent createFirst calls", async () => {
    const { apiKeys } = await setUp();
    expect(await apiKeys.hasLiveKey()).toBe(false);
    const race = await Promise.allSettled(
      Array.from({ length: 10 }, () => apiKeys.createFirst({ name: "root" })),
    );
    expect(race.flatMap(({ reason }) => reason?.code ?? [])).toEqual(Array(9).fill("not_first"));
    expect(await apiKeys.hasLiveKey()).toBe(true);
    expect((await apiKeys.list()).items).toMatchObject([{ scopes: ["admin"] }]);
  });

  test("appears in queries as soon as it is written, and only in its own tenant", async () => {
    const { apiKeys } = await setUp();
    const made = [];
    for (const name of "abcde") {
      const { id } = await apiKeys.create({ name, scopes: [] });
      made.push(await apiKeys.get(id));
    }
    await apiKeys.revoke(made[3].id);
    await apiKeys.create({ name: "theirs", scopes: [] }, { tenant: "other" });

    const first = await apiKeys.list({ limit: 3 });
    expect(namesIn(first)).toEqual(["e", "c", "b"]);
    expect(await apiKeys.list({ after: first.next })).toEqual({ items: [made[0]], next: undefined });
    expect(namesIn(await apiKeys.list({ includeRevoked: true, createdSince: made[2].createdAt }))).toEqual([
      ..."edc",
    ]);
    expect(namesIn(await apiKeys.unusedSince(made[2].createdAt))).toEqual(["a", "b"]);
    expect(namesIn(await apiKeys.list({ tenant: "other" }))).toEqual(["theirs"]);
    expect(await apiKeys.get(made[0].id, { tenant: "other" })).toBeUndefined();
  });

  test("cannot be made to verify for another tenant, nor be displaced by one", async () => {
    const { deployment, latch, apiKeys } = await setUp();
    const rules = [{ tenants: ["a", "b", "c"], actors: ["apiKey"], commands: ["*"] }];
    await latch.actor(grants, "rival").put({ rules }, everywhere);
    const otherClient = await deployment.client({ caller: "rival", tenant: "a" });
    const [own, all] = await Promise.all([
      latch.follow(apiKeyIndex),
      latch.follow(apiKeyIndex, { allTenants: true }),
    ]);
    const { id, secret } = await apiKeys.create(aKey, everywhere);

    await expect(otherClient.apiKeys.create(aKey, { tenant: "default" })).rejects.toMatchObject({
      code: "forbidden",
    });
    const theirs = await otherClient.apiKeys.create({ name: "theirs", scopes: ["admin"] }, everywhere);
    expect(outcomeOf(own.verify(theirs.secret))).toBe("unknown");
    expect(all.verify(theirs.secret).key.tenant).toBe("a");

    const copy = { hash: sha(secret), name: "copy", scopes: ["admin"], createdAt: 1, revokedAt: 2 };
    for (const tenant of ["a", "b", "c"])
      await otherClient.actor(apiKey, id).import(copy, { tenant, ...everywhere });
    for (const keys of [own, all, await latch.follow(apiKeyIndex, { allTenants: true })]) {
      expect(keys.verify(secret).key).toMatchObject({ tenant: "default", scopes: ["read"] });
    }
  });
});

describe("usage", () => {
  const usageEntries = async (deployment) => deployment.entriesOf("scratch");

  test("is reported on close, even after a rebuild, and only for keys that were accepted", async () => {
    const { deployment, apiKeys } = await setUp();
    const [before, after, refused] = await Promise.all([1, 2, 3].map(() => apiKeys.create(aKey)));
    const startedAt = Date.now() - 1000;
    const service = await deployment.client();
    const keys = await service.follow(apiKeyIndex);
    keys.verify(before.secret);
    await apiKeys.update(before.id, { name: "renamed" }, everywhere);
    await keys.rebuild();
    keys.verify(after.secret);
    keys.verify(refused.secret, { scope: "write" });
    expect(await usageEntries(deployment)).toEqual([]);

    void keys.close();
    await service.close();
    for (const { id } of [before, after]) {
      expect((await apiKeys.get(id)).lastUsedAt).toSatisfy((at) => at >= startedAt && at <= Date.now());
    }
    expect((await apiKeys.get(refused.id)).lastUsedAt).toBeUndefined();
  });

  /** Returns a follower, and the callback of its five-minute reporting timer. */
  async function followWithTimer(latch) {
    const spy = vi.spyOn(globalThis, "setInterval");
    cleanUp(() => spy.mockRestore());
    const keys = await latch.follow(apiKeyIndex);
    const [report] = spy.mock.calls.find(([, ms]) => ms === 5 * 60_000);
    return { keys, report };
  }

  test("is reported every 5 minutes, once for each key, and is kept while no host runs", async () => {
    const { deployment, host, latch, apiKeys } = await setUp();
    const { id, secret } = await apiKeys.create(aKey);
    const { keys, report } = await followWithTimer(latch);
    for (let i = 0; i < 1000; i++) keys.verify(secret);
    await host.stop();
    await report();
    await deployment.host();
    await report();
    await report();
    expect(await usageEntries(deployment)).toMatchObject([{ events: [{ data: { uses: [{ id }] } }] }]);
  });

  test("is no longer reported after one refusal, if the caller lacks the grant", async () => {
    const { deployment, apiKeys } = await setUp();
    const made = await Promise.all(Array.from({ length: 50 }, () => apiKeys.create(aKey)));
    const { keys, report } = await followWithTimer(await deployment.client({ caller: "reader" }));
    for (const finish of [report, report, keys.close]) {
      for (const { secret } of made) expect(keys.verify(secret).valid).toBe(true);
      await finish();
    }
    expect(await usageEntries(deployment)).toMatchObject([{ error: { code: "forbidden" } }]);
  });

  test("does not keep a client from closing while no host runs", async () => {
    const { host, latch, apiKeys } = await setUp();
    const { secret } = await apiKeys.create(aKey);
    expect((await latch.follow(apiKeyIndex)).verify(secret).valid).toBe(true);
    await host.stop();
    await expect(latch.close()).resolves.toBeUndefined();
  });
});

test("revoking a key revokes its session tokens, and freezing the owner blocks both", async () => {
  const { deployment, latch, apiKeys } = await setUp();
  const [keys, tokens] = await Promise.all([latch.follow(apiKeyIndex), latch.follow(sessionTokenIndex)]);
  const key = await apiKeys.create({ name: "ci", scopes: ["read", "write"], owner: "ada" });
  const token = await latch.sessionTokens.mint(key.secret, { scopes: ["read", "delete"] });
  const other = await latch.sessionTokens.mint(key.secret);
  const outcomes = () => [keys.verify(key.secret), tokens.verify(token.secret)].map(outcomeOf);
  expect((await tokens.verifyFresh(token.secret)).token).toMatchObject({ keyId: key.id, scopes: ["read"] });
  expect(JSON.stringify(await deployment.entriesOf("tokens"))).not.toMatch(`${key.secret}|${token.secret}`);

  await latch.sessionTokens.revoke(other.id, everywhere);
  expect(outcomeOf(tokens.verify(other.secret))).toBe("revoked");
  await latch.subjects.freeze("ada", { reason: "left", ...everywhere });
  expect(outcomes()).toEqual(["frozen", "frozen"]);
  await latch.subjects.unfreeze("ada", everywhere);
  expect(outcomes()).toEqual(["valid", "valid"]);
  await apiKeys.revoke(key.id, everywhere);
  expect(outcomes()).toEqual(["revoked", "revoked"]);
});

test.each([
  ["in memory", async () => memoryCredentials()],
  ["in the log", async () => (await setUp()).latch.credentials({ tenant: "acme" })],
])("credentials %s can be read as soon as they are written", async (_, open) => {
  const credentials = await open();
  const blob = { keyVersion: 2, salt: "", iv: "AAEC", data: "/+8A" };
  expect(await credentials.put("github", blob)).toBeUndefined();
  expect(credentials.get("github")).toEqual(blob);
  await expect(credentials.put("github", { ...blob, iv: "?" })).rejects.toMatchObject({
    code: "invalid_input",
  });
  expect(await credentials.delete("github")).toEqual({ existed: true });
  expect(credentials.get("github")).toBeUndefined();
  expect(await credentials.delete("github")).toEqual({ existed: false });
});

test("peers can be read as soon as they are written, and match the in-memory implementation", async () => {
  const peers = await (await setUp()).latch.peers();
  const settings = { fingerprints: ["SHA256:old"], tokenHash: sha("t"), resources: { repos: ["a"] } };
  await peers.put("worker", settings);
  expect(peers.list()).toEqual(memoryPeers([{ id: "worker", ...settings }]).list());
  await expect(peers.put("twin", settings)).rejects.toMatchObject({ code: "conflict" });
  await peers.update("worker", { fingerprints: ["SHA256:new"] });
  expect(["old", "new"].map((name) => peers.resolveFingerprint(`SHA256:${name}`)?.id)).toEqual([
    undefined,
    "worker",
  ]);
  await peers.remove("worker");
  expect(peers.resolveToken("t")).toBeUndefined();
  await expect(peers.remove("worker")).rejects.toMatchObject({ code: "not_found" });
});
