import { beforeAll, expect, test, vi } from "vitest";
import { deploymentOn } from "../../support/deployment.js";
import { startTestNats } from "../../support/nats/servers.js";
import { codeOf } from "../../support/samples/oauth.js";
import { singleUseValues } from "../../support/samples/one-time.js";

let clients = [];
beforeAll(async () => {
  const deployment = deploymentOn((await startTestNats()).url);
  await deployment.host();
  await deployment.host();
  clients = await Promise.all([deployment.client(), deployment.client(), deployment.client()]);
  // Both hosts have their share of the partitions before any race starts.
  await vi.waitUntil(
    async () => (await clients[0].status()).hosts.filter(({ partitions }) => partitions > 0).length === 2,
    45_000,
  );
});

test.each(singleUseValues)(
  "of 100 concurrent uses of one $name, exactly one succeeds",
  async ({ refusal, make }) => {
    const { use } = await make(clients[0]);
    const outcomes = await Promise.all(
      Array.from({ length: 100 }, (_, i) =>
        codeOf(use(clients[i % 3], { lane: i % 2 ? "queued" : "direct" })),
      ),
    );
    expect(outcomes.filter((code) => code !== refusal)).toEqual(["ok"]);
  },
);
