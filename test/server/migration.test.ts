import { expect, test } from "vitest";
import { changeSharding } from "../../src/client/sharding/sharding.js";
import { dpopJti } from "../../src/index.js";
import { deploymentOn } from "../support/deployment.js";
import { startTestNats } from "../support/nats/servers.js";

const groupsWithShards = (totalShards: number) => ({
  "client-based": { totalShards },
  "random-medium-rps": { totalShards },
  "user-client": { totalShards },
});

test("resharding from 20 to 64 to 16 shards works under load, though a client and a host cannot read the configuration", async () => {
  // This user can do anything but read the configuration's log.
  const held = { user: "held", password: "held" };
  const informed = { user: "informed", password: "informed" };
  const denyPublish = ["$JS.API.CONSUMER.CREATE.migration_log_1_routing_enam.>"];
  const { url } = await startTestNats({ users: [informed, { ...held, denyPublish }] });
  const deployment = deploymentOn(url, { namespace: "migration" });
  await deployment.host({ nats: { servers: url, ...informed } });
  const outdatedHost = await deployment.host({ nats: { servers: url, ...held }, region: "enam" });
  const clients = [await deployment.client(informed), await deployment.client(held)];
  const [latch] = clients;
  const ownerOf = async (name: string) =>
    (await latch.status()).partitions.find((each) => each.name === name)?.owner;
  await expect.poll(() => ownerOf("1.client-based.enam.0")).toBe(outdatedHost.id);

  const tokens: string[] = [];
  const families: string[] = [];
  const winners = new Map<number, number>();
  let [iterations, running] = [0, true];

  async function record(jti: number, by: number) {
    const proof = { clientId: `app-${jti % 50}`, jti: `j-${jti}`, ttlSeconds: 600 };
    try {
      await clients[by % 2].actor(dpopJti).record(proof, { lane: by % 4 < 2 ? "direct" : "queued" });
      winners.set(jti, (winners.get(jti) ?? 0) + 1);
    } catch (error) {
      if (error.code !== "replay") throw error;
    }
  }

  async function work(worker: number) {
    const { sessions, oauth } = clients[worker % 2];
    while (running) {
      const iteration = iterations++;
      // A race for a new jti, and a replay of an old one.
      await Promise.all([
        record(iteration, worker),
        record(iteration, worker + 1),
        record(iteration >> 1, worker + 2),
      ]);
      tokens.push((await sessions.create({ userId: `user-${iteration % 7}` })).token);
      const { refreshToken } = await oauth.refreshTokens.issue({
        userId: `user-${iteration}`,
        clientId: "app",
        scopes: [],
      });
      families.push(refreshToken);
      expect(await sessions.verify(tokens[iteration >> 1] ?? tokens[0])).toBeDefined();
    }
  }

  const load = Promise.all(Array.from({ length: 8 }, (_, worker) => work(worker)));
  async function afterIterations(count: number) {
    const wanted = iterations + count;
    await Promise.race([load, (async () => await expect.poll(() => iterations).toBeGreaterThan(wanted))()]);
  }
  try {
    await afterIterations(100);
    await changeSharding(latch, { command: "migrate", data: { groups: groupsWithShards(64) } });
    await afterIterations(100);
    await changeSharding(latch, {
      command: "migrate",
      data: { groups: groupsWithShards(16), baseRegions: { apac: 50, enam: 30, weur: 20 } },
    });
    await afterIterations(100);
  } finally {
    running = false;
    await load;
  }

  expect([...winners.values()]).toEqual(Array(iterations).fill(1));
  expect(new Set(tokens.map((token) => token.slice(0, 2)))).toEqual(new Set(["g1", "g2", "g3"]));
  for (const { sessions } of clients) {
    expect(await Promise.all(tokens.map((token) => sessions.verify(token)))).not.toContain(undefined);
  }
  await Promise.all(
    families.map((token) => clients[1].oauth.refreshTokens.rotate(token, { clientId: "app" })),
  );
  // The client that cannot read the configuration still creates keys in the current generation.
  expect((await clients[1].sessions.create({ userId: "last" })).token).toMatch(/^g3:/);
  const configurations = (await latch.status()).partitions.filter(({ name }) => name.includes("routing"));
  expect(configurations.map(({ owner }) => owner)).not.toContain(outdatedHost.id);
});
