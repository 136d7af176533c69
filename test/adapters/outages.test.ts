import { promisify } from "node:util";
import express from "express";
import { rateLimit } from "express-rate-limit";
import { apiKeyAuth } from "latchlog/express";
import { rateLimitStore } from "latchlog/express-rate-limit";
import { sessionStore } from "latchlog/express-session";
import { oidcAdapter } from "latchlog/oidc-provider";
import { beforeAll, expect, test, vi } from "vitest";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";
import { openProxy } from "../support/nats/tcp-proxy.js";
import { listen } from "./web.js";

/** Longer than a test may take, so a call that waits for this timeout fails its test. */
const neverMs = 240_000;

let deployment: ReturnType<typeof deploymentOn>;
let natsPort: number;
beforeAll(async () => {
  const { url } = await startTestNats();
  natsPort = Number(new URL(url).port);
  deployment = deploymentOn(url);
  await deployment.host();
});

/** Sets up every adapter on a client that reaches NATS through a proxy. */
async function adapters(timeoutMs: number) {
  const proxy = await openProxy({ port: natsPort });
  cleanUp(proxy.close);
  const latch = await deployment.client({ servers: proxy.url, timeoutMs: neverMs });
  const key = { name: "ci", scopes: [], rateLimitPerMinute: 9000 };
  const { secret } = await latch.apiKeys.create(key);
  const limits = (prefix: string) => rateLimitStore(latch, { prefix, secret, timeoutMs });
  const sessions = sessionStore(latch, { timeoutMs });
  const oidc = oidcAdapter(latch, { encryptionKey: Buffer.alloc(32, 1), timeoutMs });
  const follower = { timeoutMs, maxStalenessMs: 60_000 };
  const logger = { warn: vi.fn(), error: vi.fn() };
  const app = express()
    .use("/open", rateLimit({ store: limits("open:"), limit: 9000, passOnStoreError: true, logger }))
    .use("/refuse", (await apiKeyAuth(latch, follower))())
    .use("/allow", (await apiKeyAuth(latch, { ...follower, whenUnavailable: "allow" }))())
    .use((_, response) => response.end());
  const url = await listen(app);
  const statusOf = async (path: string, apiKey = secret) =>
    (await fetch(url + path, { headers: { "X-API-Key": apiKey } })).status;
  const calls = () => [
    limits("direct:").increment("ada"),
    promisify(sessions.get.bind(sessions))("a session's ID"),
    oidc("AccessToken").find("a token"),
    oidc("Client").find("a client"),
  ];
  const outcomes = () =>
    Promise.all(
      calls().map((call) =>
        call.then(
          () => "ok",
          ({ code }) => code,
        ),
      ),
    );
  const statuses = () =>
    Promise.all([
      statusOf("/open"),
      statusOf("/refuse"),
      statusOf("/allow"),
      statusOf("/allow", "lk_unknown"),
    ]);
  return { proxy, outcomes, statuses };
}

test("every adapter fails while disconnected without waiting for its timeout, and works after a reconnect", async () => {
  const { proxy, outcomes, statuses } = await adapters(neverMs);
  const reopen = proxy.intercept("toClient", () => "cut");
  // The first calls are in flight when the connection is cut.
  expect(await outcomes()).toEqual(Array(4).fill("unavailable"));
  expect(await outcomes()).toEqual(Array(4).fill("unavailable"));
  expect(await statuses()).toEqual([200, 503, 200, 503]);
  reopen();
  await expect.poll(outcomes).toEqual(Array(4).fill("ok"));
  await expect.poll(statuses).toEqual([200, 200, 200, 401]);
});

test("every adapter gives up after its own timeoutMs when NATS is silent", async () => {
  const { proxy, outcomes, statuses } = await adapters(50);
  proxy.blackhole();
  expect(await outcomes()).toEqual(Array(4).fill("timeout"));
  expect(await statuses()).toEqual([200, 503, 200, 503]);
  proxy.heal();
});
