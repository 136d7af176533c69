import { Webhook } from "standardwebhooks";
import { expect, onTestFinished, test } from "vitest";
import { refreshToken, revocationFeed } from "../../src/index.js";
import { range } from "../engine/host/fixtures.js";
import { tempFolder } from "../support/nats/servers.js";
import { collectEvents, first, sequences } from "../support/samples/feeds.js";
import { startReceiver, webhookAllow } from "../support/samples/receiver.js";
import { ProcessTestbed } from "./harness/process-testbed.js";

const perKind = 400;
const longTimeout = { timeoutMs: 120_000 };

test("each revocation reaches the feed once and the webhook at least once when hosts are killed in a burst", {
  timeout: 300_000,
}, async () => {
  const receiver = await startReceiver();
  const testbed = new ProcessTestbed({
    folder: tempFolder(),
    servers: 1,
    hosts: 2,
    storeBytes: 2 ** 28,
    webhookAllow,
  });
  onTestFinished(() => testbed.stop());
  await testbed.start();
  const { latch } = testbed.clients[0];
  const { secret } = await latch.webhooks.register("receiver", {
    url: receiver.url,
    retrySeconds: [1, 1, 1],
  });
  const terms = { clientId: "app", scopes: [], verifier: "0".repeat(64) };
  const createAll = (make) => Promise.all(range(perKind).map(async (each) => (await make(`u-${each}`)).id));
  const keys = await createAll((name) => latch.apiKeys.create({ name, scopes: [] }, longTimeout));
  const sessions = await createAll((userId) => latch.sessions.create({ userId }, longTimeout));
  const families = await createAll((userId) =>
    latch.actor(refreshToken).issue({ userId, ...terms }, longTimeout),
  );
  const revocations = range(perKind).flatMap((each) => [
    ["apiKey.revoked", { actor: "apiKey", key: keys[each], command: "revoke" }],
    ["session.ended", { actor: "session", key: sessions[each], command: "revoke" }],
    ["refreshToken.revoked", { actor: "refreshToken", key: families[each], command: "revoke" }],
    ["subject.frozen", { actor: "subject", key: `u-${each}`, command: "freeze" }],
    [
      "identity.frozen",
      {
        actor: "revocationFeed",
        key: "ids",
        command: "publish",
        data: { type: "identity.frozen", subject: `i-${each}` },
      },
    ],
  ]);
  const namespaces = ["latchlog", "ids"];
  const live = namespaces.map(
    (namespace) => collectEvents(latch.revocations.watch({ namespace, after: 0 })).events,
  );

  // Kill the hosts just as one writes a `Relayed` or `Queued` event, before the source partition records that progress.
  const triggers = [/"type":"Relayed"/, /"type":"Queued"/, undefined];
  const sent = [];
  for (const [iteration, trigger] of triggers.entries()) {
    let killed: Promise<unknown>;
    const killAll = () => {
      killed ??= Promise.all(testbed.hosts.map((host) => host.end("SIGKILL")));
    };
    const unwatch = testbed.hosts.flatMap(({ link }) =>
      link.watch((chunk) => void (trigger?.test(String(chunk)) && killAll())),
    );
    // In the last iteration, kill the hosts after the receiver gets a request and before it responds.
    receiver.answer = (response) => (trigger || killed ? response.end() : killAll());
    const share = revocations.filter((_, index) => index % triggers.length === iteration);
    sent.push(...share.map(([, request]) => latch.send(request, longTimeout)));
    await testbed.until("the hosts are killed", () => killed !== undefined);
    await killed;
    for (const remove of unwatch) remove();
    await Promise.all(testbed.hosts.map((host) => testbed.startHost(host)));
  }
  expect((await Promise.all(sent)).filter(({ ok }) => !ok)).toEqual([]);
  await testbed.until("all is delivered", async () => {
    const { partitions } = await latch.status();
    const lags = partitions.flatMap(({ reactions }) => reactions.filter(({ lag }) => lag > 0));
    const [newest] = (await latch.webhooks.deliveries("receiver", { limit: 1 })).items;
    const { pending } = await latch.webhooks.get("receiver");
    return newest?.number >= revocations.length && lags.length === 0 && pending === 0;
  });

  const expected = revocations.map(([type, { key, data }]) => `${type} ${data?.subject ?? key}`).sort();
  const stored = [];
  for (const [index, namespace] of namespaces.entries()) {
    const { sequence } = await latch.actor(revocationFeed, namespace).get();
    const events = await first(sequence, latch.revocations.watch({ namespace, after: 0 }));
    expect(sequences(events)).toEqual(range(sequence).map((each) => each + 1));
    await expect.poll(() => live[index]).toEqual(events);
    stored.push(...events);
  }
  expect(stored.map(({ type, subject }) => `${type} ${subject}`).sort()).toEqual(expected);

  const verifier = new Webhook(secret);
  const byId = new Map(
    receiver.received.map(({ body, headers }) => [headers["webhook-id"], verifier.verify(body, headers)]),
  );
  expect([...byId.values()].map(({ type, data }) => `${type} ${data.subject}`).sort()).toEqual(expected);
  expect(receiver.received.length).toBeGreaterThan(expected.length);
  expect((await latch.webhooks.deliveries("receiver", { limit: 1 })).items[0].number).toBe(expected.length);
  expect(testbed.history.incidents).toEqual([]);
});
