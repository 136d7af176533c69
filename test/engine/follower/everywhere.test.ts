import { beforeAll, expect, onTestFinished, test } from "vitest";
import type { NatsNode } from "../../../scripts/nats/nats-node.js";
import { apiKeyIndex, UnsettledError } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { followersInChild, outcomeOf } from "../../support/followers.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestNats } from "../../support/nats/servers.js";

let nats: NatsNode;
beforeAll(async () => {
  nats = await startTestNats();
});

const aKey = { name: "ci", scopes: [] };
/** This lease outlasts the test timeout, so a test fails if anything waits for it to expire. */
const longLease = { maxStalenessMs: 60_000, reportUsage: false };
const everywhere = { until: "everywhere", timeoutMs: 20_000 } as const;

async function setUp() {
  const deployment = deploymentOn(nats.url);
  const host = await deployment.host();
  const admin = await deployment.client();
  const proxy = await startProxy(nats);
  const service = await deployment.client({ servers: proxy.url });
  return { deployment, host, admin, proxy, service, ...(await admin.apiKeys.create(aKey)) };
}

test("of 20 followers in 5 processes, one paused and one cut off, none accepts a key revoked everywhere", async () => {
  const { deployment, admin, proxy, id, secret } = await setUp();
  const { namespace } = deployment;
  const start = (servers, options) => followersInChild({ servers, namespace }, options);
  const [paused, cutOff, ...healthy] = await Promise.all([
    start(nats.url, { maxStalenessMs: 3000 }),
    start(proxy.url, { maxStalenessMs: 3000 }),
    ...[1, 2, 3].map(() => start(nats.url, { ...longLease, count: 6 })),
  ]);
  const verifyAll = async () =>
    (await Promise.all([paused, cutOff, ...healthy].map((each) => each.verify(secret)))).flat();
  await expect.poll(verifyAll).toEqual(Array(20).fill("valid"));

  await paused.pause();
  proxy.blackhole();
  await admin.apiKeys.revoke(id, everywhere);
  const verdicts = verifyAll();
  paused.resume();
  expect(await verdicts).toEqual(["stale", "stale", ...Array(18).fill("revoked")]);

  proxy.heal();
  await expect.poll(verifyAll).toEqual(Array(20).fill("revoked"));
});

test("the propagation barrier holds for repeated commands while followers start, close and rebuild", async () => {
  const { deployment, admin, service, id, secret } = await setUp();
  const longLived = await service.follow(apiKeyIndex, longLease);
  const other = await deployment.client();
  let transient = await other.follow(apiKeyIndex, longLease);
  let done = false;
  const churn = (async () => {
    while (!done) {
      const [old, next] = [transient, await other.follow(apiKeyIndex, longLease)];
      transient = next;
      await Promise.all([old.close(), longLived.rebuild()]);
    }
  })();
  for (let iteration = 0; iteration < 30; iteration++) {
    const [command, expected] = iteration % 2 ? ["enable", "valid"] : ["disable", "disabled"];
    await admin.send({ actor: "apiKey", key: id, command }, everywhere);
    expect([longLived, transient].map((keys) => outcomeOf(keys.verify(secret)))).toEqual([
      expected,
      expected,
    ]);
  }
  done = true;
  await churn;
});

test("a commit that has not reached every follower gives committed_not_everywhere, and retry() keeps waiting", async () => {
  const { deployment, admin, proxy, service, id, secret } = await setUp();
  const keys = await service.follow(apiKeyIndex, longLease);
  proxy.blackhole();
  const error = await admin.apiKeys.revoke(id, { ...everywhere, timeoutMs: 2500 }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UnsettledError);
  expect(error).toMatchObject({ code: "committed_not_everywhere", position: expect.any(String) });
  expect(outcomeOf(keys.verify(secret))).toBe("valid");
  expect(await admin.apiKeys.get(id)).toMatchObject({ status: "revoked" });
  const followers = async () =>
    (await admin.status()).followers.filter(({ projection }) => projection === "apiKeyIndex");
  // The second commit records that the revocation has reached its feed.
  await expect.poll(followers).toMatchObject([{ lag: 2 }]);

  proxy.heal();
  expect(await error.retry()).toEqual({ position: error.position });
  expect(outcomeOf(keys.verify(secret))).toBe("revoked");
  expect((await deployment.entriesOf("access")).map(({ command }) => command)).toEqual(["create", "revoke"]);
});

test("a follower fetches a revocation that was lost in transit before it acknowledges it", async () => {
  const { admin, proxy, service, id, secret } = await setUp();
  const keys = await service.follow(apiKeyIndex, longLease);
  const lost = proxy.loseMessage("toClient", '"Revoked"');
  await Promise.all([admin.apiKeys.revoke(id, everywhere), lost]);
  expect(outcomeOf(keys.verify(secret))).toBe("revoked");
});

test("a host that started after a follower was cut off still waits for its lease", async () => {
  const { deployment, host, admin, proxy, service, id, secret } = await setUp();
  const keys = await service.follow(apiKeyIndex, { ...longLease, maxStalenessMs: 3000 });
  proxy.blackhole();
  await host.stop();
  await deployment.host();
  await admin.apiKeys.revoke(id, everywhere);
  expect(outcomeOf(keys.verify(secret))).toBe("stale");
  proxy.heal();
});

test("a repeated revocation also waits for followers, although it changes nothing", async () => {
  const { admin, proxy, service, id, secret } = await setUp();
  const keys = await service.follow(apiKeyIndex, { ...longLease, maxStalenessMs: 1500 });
  proxy.blackhole();
  await admin.apiKeys.revoke(id);
  await admin.apiKeys.revoke(id, everywhere);
  expect(outcomeOf(keys.verify(secret))).toBe("stale");
  proxy.heal();
});

test("the propagation barrier waits for a follower that renews its lease but lacks the commit", async () => {
  const { deployment, admin, id, position } = await setUp();
  const js = await deployment.js();
  const { subject } = js.names.lease("admin", "lagging");
  const lease = { ttlMs: 2000, projection: "apiKeyIndex", version: 1 };
  const partition = position.split(":")[1];
  let counter = 1;
  const renew = () => js.publish(subject, JSON.stringify({ ...lease, counters: { [partition]: counter } }));
  await renew();
  const renewals = setInterval(() => renew().catch(() => {}), 50);
  onTestFinished(() => clearInterval(renewals));
  const error = await admin.apiKeys.revoke(id, { ...everywhere, timeoutMs: 4000 }).catch((thrown) => thrown);
  expect(error).toMatchObject({ code: "committed_not_everywhere" });
  counter = Number(error.position.split(":")[2]);
  expect(await error.retry()).toEqual({ position: error.position });
});
