import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import {
  Directory,
  identities,
  machines,
  machinesByIdentity,
  machinesOf,
  wallets,
} from "../../examples/identity-directory.js";
import { loadDefinitions } from "../../src/cli/shared/definitions.js";
import { readyFamilies } from "../../src/index.js";
import { oneRegion, range } from "../engine/host/fixtures.js";
import { root, startNode } from "../support/cli.js";
import { deploymentOn } from "../support/deployment.js";
import { startTestNats } from "../support/nats/servers.js";
import { first } from "../support/samples/feeds.js";

const laptop = { name: "laptop", publicKey: Uint8Array.of(1, 2, 3) };
let servers: string;
let shared: Awaited<ReturnType<typeof start>>;

/** Starts a deployment with the definitions that `latchlog serve --actors` loads from the example. */
async function start() {
  const { families, reactions } = await loadDefinitions([join(root, "examples/identity-directory.ts")]);
  const deployment = deploymentOn(servers, { families, reactions, layout: oneRegion });
  const host = await deployment.host();
  const latch = await deployment.client();
  const store = latch.records();
  return { deployment, host, latch, store, directory: new Directory(store) };
}

beforeAll(async () => {
  servers = (await startTestNats()).url;
  shared = await start();
  await shared.deployment.js();
});

test("an identity, its namespace, membership, first machine and their indexes are one entry", async () => {
  const { deployment, directory } = shared;
  const before = (await deployment.entriesOf("records")).length;
  await expect(directory.register({ ...laptop, publicKey: "text" })).rejects.toMatchObject({
    code: "invalid_value",
  });
  await directory.register(laptop);
  const entries = (await deployment.entriesOf("records")).slice(before);
  expect(entries.map(({ events }) => events.map(({ data }) => data.family))).toEqual([
    [
      "identities",
      "namespaces",
      "namespaces_by_identity",
      "identity_namespace_memberships",
      "machine_keys",
      "machine_keys_by_identity",
      "machine_keys_by_namespace",
    ],
  ]);
});

test("machines are listed by identity, the same from the host and from a follower", async () => {
  const { directory, store } = shared;
  const [{ identityId }] = await Promise.all([directory.register(laptop), directory.register(laptop)]);
  await directory.enrol(identityId, { ...laptop, name: "phone" });
  const listed = await machinesOf(store, identityId);
  expect(listed.toSorted((a, b) => a.name.localeCompare(b.name))).toMatchObject([
    { ...laptop, identityId, enrolledAt: expect.any(Date) },
    { name: "phone", identityId },
  ]);
  expect(await machinesOf(await store.follow([machines, machinesByIdentity]), identityId)).toEqual(listed);
});

test("a wallet address goes to one identity, however it is spelt", async () => {
  const { directory, store } = shared;
  const address = `0x${"ab".repeat(20)}`;
  const contenders = await Promise.all(range(10).map(() => directory.register(laptop)));
  const won = await Promise.all(
    contenders.map(({ identityId }, at) =>
      directory.claimWallet(identityId, at % 2 ? address : address.toUpperCase()),
    ),
  );
  expect(won.filter(Boolean)).toHaveLength(1);
  const { identityId } = contenders[won.indexOf(true)];
  expect((await store.get(wallets, address)).value).toEqual({ identityId });
  const { items } = await store.scan(readyFamilies.wallet_credentials_by_identity);
  expect(items.map(({ key }) => key)).toEqual([[identityId, address]]);
});

/** Returns a feed's first event and its event count, once the reaction has caught up. */
async function announced(latch, namespace: string) {
  const [event] = await first(1, latch.revocations.watch({ namespace, after: 0 }));
  const lags = async () =>
    (await latch.status()).partitions
      .flatMap(({ reactions = [] }) => reactions)
      .filter(({ name }) => name === "announceFreezes");
  await expect.poll(lags).toMatchObject([{ lag: 0 }]);
  const { result } = await latch.send({ actor: "revocationFeed", key: namespace, command: "get" });
  return { count: result.sequence, ...event };
}

test("concurrent freezes publish one feed event, and stop enrolment", async () => {
  const { directory, latch } = shared;
  const { identityId, namespaceId } = await directory.register(laptop);
  await Promise.all(range(5).map(() => directory.freeze(identityId, "fraud")));
  expect(await announced(latch, namespaceId)).toMatchObject({
    count: 1,
    type: "identity.frozen",
    subject: identityId,
    reason: "fraud",
  });
  await expect(directory.enrol(identityId, laptop)).rejects.toThrow("frozen");
});

test("a freeze reaches the feed even if the service and the host crash just after the commit", async () => {
  const { deployment, host, latch, store, directory } = await start();
  const { identityId, namespaceId } = await directory.register(laptop);
  await host.stop();

  const given = {
    servers,
    namespace: deployment.namespace,
    masterKey: deployment.masterKey.toString("base64"),
    identityId,
  };
  const tsx = ["--import", join(root, "node_modules/tsx/dist/loader.mjs")];
  const child = startNode([
    ...tsx,
    join(import.meta.dirname, "crashing-directory.ts"),
    JSON.stringify(given),
  ]);
  expect(await child.ended).toMatchObject({ signal: "SIGKILL", stderr: "" });
  expect((await deployment.entriesOf("records")).at(-1).events[1].data.family).toBe("identity_freezes");
  expect(await deployment.entriesOf("feeds")).toEqual([]);

  await deployment.host();
  expect((await store.get(identities, identityId)).value.status).toBe("frozen");
  expect(await announced(latch, namespaceId)).toMatchObject({ count: 1, subject: identityId });
});
