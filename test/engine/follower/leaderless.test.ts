import { expect, test } from "vitest";
import { apiKeyIndex } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { startTestCluster } from "../../support/nats/servers.js";

test("a follower does not trust the log head reported by a NATS server that has no stream leader", {
  timeout: 180_000,
}, async () => {
  const { nodes, urls, leaderOf } = await startTestCluster();
  const deployment = deploymentOn(urls, { replicas: 3, layout: { regions: ["enam"] } });
  const host = await deployment.host();
  const { stream } = (await deployment.logsOf("access"))[0].location;
  const leader = await leaderOf(stream);
  const survivor = nodes.find((node) => node !== leader);
  const keys = await (await deployment.client({ servers: survivor.url })).follow(apiKeyIndex);
  await host.stop();
  await keys.catchUp();

  await Promise.all(nodes.filter((node) => node !== survivor).map((node) => node.kill()));
  const js = await deployment.js();
  await expect.poll(async () => (await js.info(stream)).cluster.leader).toBeFalsy();
  await expect(keys.catchUp()).rejects.toMatchObject({ code: "unavailable" });
});
