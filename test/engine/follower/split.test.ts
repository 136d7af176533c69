// Five servers, where the leader of a log's stream loses its links to that stream's other two replicas.
import { expect, test } from "vitest";
import { apiKeyIndex } from "../../../src/index.js";
import { deploymentOn } from "../../support/deployment.js";
import { outcomeOf, statusOf } from "../../support/followers.js";
import { cleanUp, tempFolder } from "../../support/nats/servers.js";
import { moveLeader, startSplitCluster } from "../../support/nats/split-cluster.js";

const aKey = { name: "ci", scopes: [] };
const maxStalenessMs = 4000;

test("a follower on a deposed stream leader goes stale, and a host that sees both leaders keeps serving", {
  timeout: 180_000,
}, async () => {
  const tags = [["log"], ["log"], ["log", "lease"], ["lease"], ["lease"]];
  const cluster = await startSplitCluster(tempFolder(), (index) => ({ tags: tags[index] }));
  cleanUp(cluster.stop);
  const [deposed, second, third, bystander] = cluster.nodes;
  const on = ({ url }) => ({ servers: url, ignoreClusterUpdates: true });
  const deployment = deploymentOn(bystander.url, {
    replicas: 3,
    layout: { regions: ["enam"] },
    regionTags: { enam: "log" },
  });
  await deployment.host({ nats: on(bystander) });
  const js = await deployment.js();
  const [log] = await deployment.logsOf("access");
  const leases = js.names.lease().stream;
  await js.manager.streams.update(leases, { placement: { tags: ["lease"] } });
  await expect.poll(() => moveLeader(js, leases, bystander)).toBe(true);
  await expect.poll(() => moveLeader(js, log.location.stream, deposed)).toBe(true);

  const admin = await deployment.client({ ...on(bystander), lane: "direct", timeoutMs: 40_000 });
  const [service, connectedService] = await Promise.all([
    deployment.client(on(deposed)),
    deployment.client(on(bystander)),
  ]);
  const { id, secret } = await admin.apiKeys.create(aKey);
  const cutOff = await service.follow(apiKeyIndex, { maxStalenessMs });
  const seesBoth = await connectedService.follow(apiKeyIndex, { maxStalenessMs });
  const loggedBefore = deployment.logged.length;

  const heal = cluster.split(deposed, [second, third], { silently: true });
  await admin.apiKeys.revoke(id);
  const committedAt = Date.now();
  await admin.apiKeys.revoke(id, { until: "everywhere" });
  expect(outcomeOf(cutOff.verify(secret))).toBe("stale");
  expect(outcomeOf(seesBoth.verify(secret))).not.toBe("valid");
  expect(statusOf(cutOff).confirmedAt).toBeLessThan(committedAt);
  await expect(service.follow(apiKeyIndex)).rejects.toMatchObject({ code: "unavailable" });

  for (let iteration = 0; iteration < 10; iteration++) await admin.apiKeys.create(aKey);
  await expect.poll(() => outcomeOf(seesBoth.verify(secret))).toBe("revoked");
  expect(statusOf(seesBoth).rebuilds).toBe(0);
  const unexpectedErrors = deployment.logged
    .slice(loggedBefore)
    .filter(({ partition, code }) => partition === log.partition.name && code && code !== "unavailable");
  expect(unexpectedErrors).toEqual([]);

  heal();
  await expect.poll(() => outcomeOf(cutOff.verify(secret))).toBe("revoked");
});
