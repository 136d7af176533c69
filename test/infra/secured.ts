import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { expect } from "vitest";
import { startSecuredCluster } from "../../scripts/nats/cluster.js";
import type { NatsOptions } from "../../src/engine/nats/connection/connect.js";
import { apiKeyIndex, connect } from "../../src/index.js";
import { startHost } from "../../src/server/host.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";

export const natsFolder = join(import.meta.dirname, "../../infra/nats");

export const passwordOf = (user: string) => `${user}-12ab`;

export const passwords = Object.fromEntries(
  ["route", "system", "host", "admin", "gateway", "worker"].map((user) => [
    `NATS_${user.toUpperCase()}_PASSWORD`,
    passwordOf(user),
  ]),
);

/** Starts three servers with a configuration from `infra`, and stops them when the test ends. */
export async function startSecured(config: string, variables = {}, onLog = undefined) {
  const nodes = await startSecuredCluster({
    config,
    folder: tempFolder(),
    variables: { ...passwords, ...variables },
    sharesProcessGroup: true,
    onLog,
  });
  cleanUp(() => Promise.all(nodes.map((node) => node.stop())));
  return nodes;
}

/** Starts a host with one login. With the other, checks that `admin` can use both lanes and follow a projection. */
export async function expectServed(hostLogin: NatsOptions, adminLogin: NatsOptions): Promise<void> {
  const host = await startHost({
    nats: hostLogin,
    masterKey: randomBytes(32),
    layout: { regions: ["enam"] },
  });
  cleanUp(host.stop);
  await host.ready;
  const latch = await connect({ ...adminLogin, caller: "admin" });
  cleanUp(() => latch.close());
  const { id, secret } = await latch.apiKeys.create({ name: "ci", scopes: [] });
  const keys = await latch.follow(apiKeyIndex);
  expect(keys.verify(secret).valid).toBe(true);
  await latch.apiKeys.revoke(id, { lane: "direct", until: "everywhere" });
  expect(keys.verify(secret)).toEqual({ valid: false, reason: "revoked" });
}
