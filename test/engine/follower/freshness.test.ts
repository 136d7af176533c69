import { beforeAll, describe, expect, test } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { limits } from "../../../src/engine/base/limits.js";
import { apiKeyIndex, version } from "../../../src/index.js";
import { peerIndex } from "../../../src/projections/peers/peer-index.js";
import { deploymentOn } from "../../support/deployment.js";
import { followersInChild, outcomeOf, statusesOf, statusOf } from "../../support/followers.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestNats } from "../../support/nats/servers.js";

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
});

const shortLease = { maxStalenessMs: 1000 };
const aKey = { name: "ci", scopes: ["read"] };

/** Creates an API key, and a service that reaches NATS through a proxy. */
async function setUp() {
  const deployment = deploymentOn(nats.url);
  const host = await deployment.host();
  const admin = await deployment.client();
  const proxy = await startProxy(nats);
  const service = await deployment.client({ servers: proxy.url });
  const direct = { servers: nats.url, namespace: deployment.namespace };
  return { deployment, host, admin, proxy, service, direct, ...(await admin.apiKeys.create(aKey)) };
}

/** Records everything that a client sends to NATS from now on. */
function tap(proxy) {
  const sent = { text: "" };
  proxy.intercept("toServer", (chunk) => {
    sent.text += chunk;
  });
  return sent;
}

describe("a follower that loses its connection", () => {
  test("answers stale while cut off, and then catches up automatically", async () => {
    const { admin, proxy, service, id, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex, shortLease);
    const peers = await service.follow(peerIndex, shortLease);
    const statuses = statusesOf(keys);
    proxy.blackhole();
    await admin.apiKeys.revoke(id);
    await expect.poll(() => statuses.at(-1).state).toBe("stale");
    expect(statuses.at(-1).phase).toBe("stale");
    expect(keys.verify(secret)).toEqual({ valid: false, reason: "stale" });
    expect(await keys.verifyFresh(secret)).toEqual({ valid: false, reason: "stale" });
    await expect.poll(() => peers.isFresh()).toBe(false);
    expect(() => peers.list()).toThrow(expect.objectContaining({ code: "stale" }));

    proxy.cut();
    proxy.heal();
    const answers = new Set();
    await expect.poll(() => answers.add(outcomeOf(keys.verify(secret))).has("revoked")).toBe(true);
    expect(answers).not.toContain("valid");
    expect(statusOf(keys)).toMatchObject({
      state: "live",
      phase: "live",
      lag: 0,
      rebuilds: 0,
      error: undefined,
    });
  });

  test("does not accept a key in the first event-loop turn after its process resumes", async () => {
    const { admin, direct, id, secret } = await setUp();
    const child = await followersInChild(direct, shortLease);
    await expect.poll(() => child.verify(secret)).toEqual(["valid"]);
    await child.pause();
    await admin.apiKeys.revoke(id, { until: "everywhere" });
    const other = await admin.apiKeys.create(aKey);
    // Use a valid key, so that only the expired lease can explain the refusal.
    const first = child.verify(other.secret);
    child.resume();
    expect(await first).toEqual(["stale"]);
    await expect.poll(() => child.verify(secret)).toEqual(["revoked"]);
  });

  test("goes stale and shows its lag when NATS answers but the log does not arrive", async () => {
    const { admin, proxy, service, id, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex, shortLease);
    const stopLosing = proxy.intercept("toClient", (chunk) =>
      Buffer.from(
        chunk.toString("latin1").replace(/HMSG \S+\.log\.[^\r]*\r\n.*?"entries":[^\r]*\r\n/gs, ""),
        "latin1",
      ),
    );
    await admin.apiKeys.disable(id);
    await admin.apiKeys.revoke(id);
    // The third commit records that the revocation has reached its feed.
    await expect.poll(() => statusOf(keys)).toMatchObject({ state: "stale", lag: 3 });
    expect(outcomeOf(keys.verify(secret))).toBe("stale");
    stopLosing();
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("revoked");
    expect(statusOf(keys).lag).toBe(0);
  });

  test("keeps answering with serveStale, and the propagation barrier does not wait for it", async () => {
    const { admin, proxy, service, id, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex, { ...shortLease, serveStale: true });
    expect((await admin.status()).followers.map(({ projection }) => projection)).not.toContain("apiKeyIndex");
    proxy.blackhole();
    await admin.apiKeys.revoke(id, { until: "everywhere" });
    await expect.poll(() => statusOf(keys).state).toBe("stale");
    expect(outcomeOf(keys.verify(secret))).toBe("valid");
    proxy.heal();
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("revoked");
  });

  test("recovers from a restart of NATS", async () => {
    const own = await startTestNats();
    const deployment = deploymentOn(own.url);
    await deployment.host();
    const latch = await deployment.client();
    const { id, secret } = await latch.apiKeys.create(aKey);
    const keys = await latch.follow(apiKeyIndex, shortLease);
    await own.kill();
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("stale");
    await own.restart();
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("valid");
    await latch.apiKeys.revoke(id, { timeoutMs: 30_000 });
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("revoked");
  });
});

describe("a revocation that is the last message", () => {
  test.each(["cutAt", "loseMessage"])("arrives after %s", async (fault) => {
    const { admin, proxy, service, id, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex);
    const lost = proxy[fault]("toClient", '"Revoked"');
    await admin.apiKeys.revoke(id);
    await lost;
    await expect.poll(() => outcomeOf(keys.verify(secret))).toBe("revoked");
  });
});

describe("reading your writes", () => {
  test("a position can be awaited in another process", async () => {
    const { admin, proxy, direct } = await setUp();
    const child = await followersInChild({ ...direct, servers: proxy.url });
    const lost = proxy.loseMessage("toClient", '"later"');
    const { secret, position } = await admin.apiKeys.create({ name: "later", scopes: [] });
    await lost;
    expect(await child.ask("waitFor", position)).toEqual([null]);
    expect(await child.verify(secret)).toEqual(["valid"]);
  });

  test("waitFor gives a specific error for a position that it cannot reach", async () => {
    const { admin, position } = await setUp();
    const keys = await admin.follow(apiKeyIndex);
    const soon = { timeoutMs: 100 };
    await keys.waitFor((await admin.actor(version).next()).position, soon);
    await expect(keys.waitFor(`${position}000`, soon)).rejects.toMatchObject({ code: "timeout" });
    await expect(keys.waitFor(position.replace(/^\w+/, "0".repeat(16)), soon)).rejects.toThrow("another log");
    await expect(keys.waitFor("7")).rejects.toMatchObject({ code: "invalid_position" });
    const waiting = expect(keys.waitFor(`${position}000`)).rejects.toMatchObject({ code: "closed" });
    await keys.close();
    await waiting;
  });

  test("verifyFresh finds a key whose commit has not arrived", async () => {
    const { admin, proxy, service } = await setUp();
    const keys = await service.follow(apiKeyIndex, { maxStalenessMs: limits.maxStalenessMs });
    proxy.blackhole();
    const { secret } = await admin.apiKeys.create({ name: "later", scopes: [] });
    expect(outcomeOf(keys.verify(secret))).toBe("unknown");
    const verdict = keys.verifyFresh(secret);
    proxy.heal();
    expect(outcomeOf(await verdict)).toBe("valid");
  });

  test("a flood of unknown keys causes a bounded number of catch-up requests", async () => {
    const { proxy, service } = await setUp();
    const keys = await service.follow(apiKeyIndex, { maxStalenessMs: limits.maxStalenessMs });
    const sent = tap(proxy);
    const startedAt = performance.now();
    const guesser = async (n) => {
      const answers = [];
      for (let i = 0; i < 20; i++) answers.push(outcomeOf(await keys.verifyFresh(`lk_${n}_${i}`)));
      return answers;
    };
    const answers = (await Promise.all(Array.from({ length: 500 }, (_, n) => guesser(n)))).flat();
    const allowed = ((performance.now() - startedAt) / 1000) * limits.catchUpsPerSecond;
    const checks = sent.text.match(/STREAM\.INFO/g).length;
    expect(new Set(answers)).toEqual(new Set(["unknown"]));
    expect(checks).toBeLessThanOrEqual(Math.min(50, allowed + 5));
  });
});

describe("verification", () => {
  test("makes no network call and no write", async () => {
    const { deployment, proxy, service, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex, { maxStalenessMs: limits.maxStalenessMs });
    const entries = async () => [
      ...(await deployment.entriesOf("access")),
      ...(await deployment.entriesOf("scratch")),
    ];
    const before = await entries();
    const sent = tap(proxy);
    for (let i = 0; i < 10_000; i++) {
      expect(keys.verify(secret).valid && (await keys.verifyFresh(secret)).valid).toBe(true);
      expect(keys.verify(`lk_${i}`).valid).toBe(false);
    }
    // Anything that the verifications had sent would pass through the proxy before this command.
    await service.send({ actor: "version", command: "get" });
    const subjects = Array.from(sent.text.matchAll(/^H?PUB (\S+)/gm), ([, subject]) => subject);
    // Allow consumer requests. The busy loop can make a reader miss its heartbeats and recreate its consumer.
    expect(subjects.filter((subject) => !/\.CONSUMER\.|\.lease\.|STREAM\.INFO/.test(subject))).toEqual([
      expect.stringContaining(".control."),
    ]);
    expect(subjects.length).toBeLessThan(10);
    expect(await entries()).toEqual(before);
  });

  test("keeps working across lease renewals, and can start, while no host runs", async () => {
    const { deployment, host, service, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex, shortLease);
    await host.stop();
    const stoppedAt = Date.now();
    await expect
      .poll(() => statusOf(keys).confirmedAt)
      .toBeGreaterThan(stoppedAt + shortLease.maxStalenessMs);
    expect(outcomeOf(keys.verify(secret))).toBe("valid");
    const late = await (await deployment.client()).follow(apiKeyIndex, { reportUsage: false });
    expect(outcomeOf(late.verify(secret))).toBe("valid");
    expect(outcomeOf(await late.verifyFresh("lk_other"))).toBe("unknown");
  });

  test("answers stale once its follower is closed", async () => {
    const { service, secret } = await setUp();
    const keys = await service.follow(apiKeyIndex);
    const statuses = statusesOf(keys);
    await service.close();
    expect(outcomeOf(keys.verify(secret))).toBe("stale");
    expect(statuses.at(-1)).toMatchObject({ state: "closed", phase: "closed" });
    await expect(keys.rebuild()).rejects.toMatchObject({ code: "closed" });
  });
});

test.each([{ maxStalenessMs: 199 }, { maxStalenessMs: 60_001 }, { tenant: "a", allTenants: true }])(
  "the options %j are refused",
  async (options) => {
    const { service } = await setUp();
    await expect(service.follow(apiKeyIndex, options)).rejects.toMatchObject({ code: "invalid_option" });
  },
);
