import { createHmac, randomUUID } from "node:crypto";
import dns from "node:dns";
import { Webhook } from "standardwebhooks";
import { beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { limits } from "../../../src/engine/base/limits.js";
import type { Latch } from "../../../src/index.js";
import { serverLimits } from "../../../src/server/limits.js";
import { AddressRule } from "../../../src/server/webhooks/address-rule.js";
import { HttpTransport } from "../../../src/server/webhooks/http-transport.js";
import { range } from "../../engine/host/fixtures.js";
import { callCli, jsonLines } from "../../support/cli.js";
import { deploymentOn } from "../../support/deployment.js";
import { lowerLimit } from "../../support/limits.js";
import { startTestNats } from "../../support/nats/servers.js";
import { answering, startReceiver, webhookAllow } from "../../support/samples/receiver.js";

let url: string;
let deployment: ReturnType<typeof deploymentOn>;
let host: Awaited<ReturnType<typeof deployment.host>>;
beforeAll(async () => {
  url = (await startTestNats()).url;
  deployment = deploymentOn(url, { webhookAllow });
  host = await deployment.host();
  await deployment.js();
});

/** The integrations are removed when the test ends, so that no retry reaches a port that has been reused. */
async function newTenant() {
  const tenant = randomUUID();
  const latch = await deployment.client({ tenant });
  onTestFinished(async () => {
    for (const { id } of await latch.webhooks.list()) await latch.webhooks.remove(id);
  });
  const publish = (subject: unknown) =>
    latch.revocations.publish("accounts", { type: "identity.frozen", subject: String(subject) });
  return { tenant, latch, webhooks: latch.webhooks, publish };
}

const outcomes = async ({ webhooks }: Latch, id: string) =>
  (await webhooks.deliveries(id)).items.map(({ status, attempts }) =>
    [status, ...attempts.map((attempt) => attempt.status ?? attempt.error)].join(" "),
  );

const verified = (secret: string, { body, headers }) => new Webhook(secret).verify(body, headers);

test("an event arrives signed as Standard Webhooks says, and the log never shows the secret", async () => {
  const [receiver, { tenant, latch, webhooks }] = [await startReceiver(), await newTenant()];
  const { secret } = await webhooks.register("billing", { url: `${receiver.url}?from=latchlog#local` });
  const revocation = { subject: 'zoë "\n', reason: "fraud", details: { by: "ops" } };
  await latch.revocations.publish("accounts", { type: "identity.frozen", ...revocation });
  await expect.poll(() => outcomes(latch, "billing")).toEqual(["delivered 200"]);

  const [request] = receiver.received;
  const { headers, body } = request;
  expect(request.url).toBe("/hook?from=latchlog");
  expect(verified(secret, request)).toEqual({
    type: "identity.frozen",
    timestamp: expect.stringMatching(/^\d{4}-.*Z$/),
    data: { tenant, namespace: "accounts", sequence: 1, ...revocation },
  });
  const signed = `${headers["webhook-id"]}.${headers["webhook-timestamp"]}.${body}`;
  const mac = createHmac("sha256", Buffer.from(secret.slice(6), "base64")).update(signed);
  expect(headers["webhook-signature"]).toBe(`v1,${mac.digest("base64")}`);

  const shown = [
    await deployment.entriesOf("webhooks"),
    await webhooks.list(),
    await webhooks.get("billing"),
    deployment.logged,
  ];
  expect(JSON.stringify(shown)).not.toContain(secret.slice(6));
  const queued = { actor: "integration", key: "x", command: "register", data: { url: receiver.url, secret } };
  expect(await latch.send(queued, { lane: "queued" })).toMatchObject({ error: { code: "direct_only" } });
});

test("each integration gets the types and namespaces that it asked for, of its own tenant", async () => {
  const [{ latch, webhooks, publish }, other] = [await newTenant(), await newTenant()];
  const filters = [{}, { types: ["identity.*", "permission.revoke"] }, { namespaces: ["latchlog"] }];
  const receivers = await Promise.all(filters.map(() => startReceiver()));
  for (const [index, eventFilter] of filters.entries())
    await webhooks.register(`s-${index}`, { url: receivers[index].url, ...eventFilter });
  await other.publish("theirs");
  await publish("frozen");
  await latch.revocations.publish("accounts", { type: "machine.revoked", subject: "machine" });
  await latch.permissions.publish({ type: "grant", subject: "granted", resource: "r", relation: "r" });
  await latch.permissions.publish({ type: "revoke", subject: "revoked", resource: "r", relation: "r" });
  await latch.subjects.freeze("own");
  await expect
    .poll(() => receivers.map(({ subjects }) => subjects().sort()))
    .toEqual([["frozen", "granted", "machine", "own", "revoked"], ["frozen", "revoked"], ["own"]]);
  expect((await deployment.entriesOf("webhooks")).filter(({ tenant }) => tenant === other.tenant)).toEqual(
    [],
  );
});

test("every event that a feed accepts is shallow enough to queue, so none can block other tenants", async () => {
  const [receiver, { latch, webhooks }] = [await startReceiver(), await newTenant()];
  await webhooks.register("deep", { url: receiver.url });
  const accepted = [];
  for (let depth = 1, details = {}; depth <= limits.dataDepth; depth++, details = { details }) {
    const data = { type: "identity.frozen", subject: String(depth), details };
    const reply = await latch.send({ actor: "revocationFeed", key: "accounts", command: "publish", data });
    if (reply.ok) accepted.push(data.subject);
  }
  await expect.poll(() => receiver.subjects().sort()).toEqual(accepted.sort());
  expect(accepted).toHaveLength(authLimits.feedDetailsDepth);
});

test("a failure is tried again under the same ID, no sooner than Retry-After says", async () => {
  const [receiver, { latch, webhooks, publish }] = [await startReceiver(), await newTenant()];
  receiver.answer = (response) => {
    receiver.answer = answering(204);
    answering(429, { "Retry-After": "2" })(response);
  };
  const { secret } = await webhooks.register("busy", { url: receiver.url, retrySeconds: [1] });
  await publish("first");
  await expect.poll(() => outcomes(latch, "busy")).toEqual(["pending 429"]);
  await publish("second");
  await expect.poll(() => outcomes(latch, "busy")).toEqual(["delivered 204", "delivered 429 204"]);
  const [refused, ...later] = receiver.received;
  const again = later.find(({ body }) => body === refused.body);
  expect(again.headers["webhook-id"]).toBe(refused.headers["webhook-id"]);
  expect(again.headers["webhook-timestamp"]).not.toBe(refused.headers["webhook-timestamp"]);
  expect(verified(secret, again)).toMatchObject({ data: { subject: "first" } });
  for (const { at } of later) expect(at - refused.at).toBeGreaterThanOrEqual(2000);
});

test.each([
  [410, {}, undefined],
  [429, {}, serverLimits.webhookThrottleMs],
  [502, {}, serverLimits.webhookThrottleMs],
  [504, {}, serverLimits.webhookThrottleMs],
  [429, { "Retry-After": "1" }, 1000],
])("a %i with %j ends the batch, and asks for a pause of %s ms", async (status, headers, pauseMs) => {
  const receiver = await startReceiver(answering(status, headers));
  const payloads = range(serverLimits.webhookConnections + 1).map((each) => ({
    id: `msg_${each}`,
    type: "t",
    time: 0,
    data: {},
  }));
  const posted = await new HttpTransport(new AddressRule(webhookAllow)).post({
    url: receiver.url,
    payloads,
    secrets: async () => [`whsec_${"A".repeat(32)}`],
  });
  expect(posted[0]).toMatchObject({ status, retryAfterMs: pauseMs });
  expect(receiver.received).toHaveLength(serverLimits.webhookConnections);
});

test("an endpoint that answers 410 is listed as disabled, until its URL is set again", async () => {
  const [receiver, { tenant, latch, webhooks, publish }] = [
    await startReceiver(answering(410)),
    await newTenant(),
  ];
  await webhooks.register("gone", { url: receiver.url });
  await publish("first");
  await expect.poll(() => webhooks.list()).toMatchObject([{ disabled: true }]);
  await publish("second");
  await expect.poll(() => outcomes(latch, "gone")).toEqual(["pending", "abandoned 410"]);
  const connection = ["--servers", url, "--namespace", deployment.namespace, "--tenant", tenant];
  expect((await callCli(["webhooks", "list", ...connection])).stdout).toMatch(/^gone +disabled /m);
  receiver.answer = answering(200);
  await webhooks.update("gone", { url: receiver.url });
  await expect.poll(() => outcomes(latch, "gone")).toEqual(["delivered 200", "abandoned 410"]);
});

test("a redirect is a failure, and is not followed", async () => {
  const elsewhere = await startReceiver();
  const [receiver, { latch, webhooks, publish }] = [await startReceiver(), await newTenant()];
  await webhooks.register("moved", { url: receiver.url, retrySeconds: [] });
  for (const status of [301, 302, 307, 308]) {
    receiver.answer = answering(status, { Location: elsewhere.url });
    await publish(status);
    await expect.poll(async () => (await outcomes(latch, "moved"))[0]).toBe(`abandoned ${status}`);
  }
  expect(elsewhere.received).toEqual([]);
});

test("the metrics count abandoned deliveries, and not those that are tried again", async () => {
  const abandoned = async () =>
    Number(/^latchlog_webhooks_abandoned_total (\d+)$/m.exec(await host.metrics())[1]);
  const [before, { latch, webhooks, publish }] = [await abandoned(), await newTenant()];
  const { url } = await startReceiver(answering(500));
  await webhooks.register("once", { url, retrySeconds: [] });
  await webhooks.register("patient", { url });
  await Promise.all(range(3).map(publish));
  await expect.poll(() => outcomes(latch, "once")).toEqual(range(3).map(() => "abandoned 500"));
  await expect.poll(() => outcomes(latch, "patient")).toEqual(range(3).map(() => "pending 500"));
  expect(await abandoned()).toBe(before + 3);
});

test("dead and slow endpoints delay no other", async () => {
  const { latch, webhooks, publish } = await newTenant();
  const held = [];
  const slow = await startReceiver((response) => held.push(response));
  const dead = await startReceiver((response) => response.destroy());
  const healthy = await startReceiver();
  for (const each of range(5)) await webhooks.register(`a-slow-${each}`, { url: slow.url });
  await webhooks.register("dead", { url: dead.url });
  await webhooks.register("sound", { url: healthy.url });
  // This ensures that the other deliveries do not proceed merely because of a timeout.
  lowerLimit("prepareMs", 600_000);
  lowerLimit("webhookTimeoutMs", 500_000);
  await publish("first");
  await expect.poll(() => held.length).toBe(5);
  await Promise.all(range(300).map(publish));
  await expect.poll(() => new Set(healthy.subjects()).size).toBe(301);
  await expect.poll(async () => (await outcomes(latch, "dead"))[0]).toBe("pending ECONNRESET");
  expect(held.map(({ destroyed }) => destroyed)).toEqual(range(5).map(() => false));
  expect(await webhooks.get("a-slow-0")).toMatchObject({ pending: 301 });
});

test("a burst that overflows the backlog is delivered in full, with the same IDs as for other integrations", async () => {
  lowerLimit("webhookBacklog", 40);
  const [{ latch, webhooks, publish }, other] = [await newTenant(), await newTenant()];
  const held = [];
  const [slow, quick] = [await startReceiver((response) => held.push(response)), await startReceiver()];
  // On a slow machine the held requests time out, so they must be retried soon.
  const retrySeconds = Array(8).fill(1);
  await webhooks.register("slow", { url: slow.url, types: ["identity.*", "permission.*"], retrySeconds });
  await webhooks.register("quick", { url: quick.url });
  for (const iteration of range(30)) {
    await Promise.all([
      ...range(5).map((each) => publish(`${iteration}-${each}`)),
      latch.permissions.publish({ type: "grant", subject: `p-${iteration}`, resource: "r", relation: "r" }),
      latch.revocations.publish(`n-${iteration}`, { type: "machine.revoked", subject: "unwanted" }),
      other.publish("theirs"),
    ]);
  }
  await expect.poll(() => quick.received.length).toBe(210);
  expect(await webhooks.get("slow")).toMatchObject({ pending: 40, behind: true });
  slow.answer = answering(200);
  for (const response of held) response.end();
  await expect.poll(() => webhooks.get("slow")).toMatchObject({ pending: 0, behind: false, gaps: 0 });
  const distinctDeliveries = ({ received }) =>
    [...new Set(received.map(({ headers, body }) => `${headers["webhook-id"]} ${body}`))].sort();
  const bodies = (receiver) =>
    distinctDeliveries(receiver).map((each) => [each.slice(0, 36), JSON.parse(each.slice(37))]);
  expect(bodies(slow)).toEqual(bodies(quick).filter(([, { data }]) => data.subject !== "unwanted"));
});

test("no response is a time-out, and a 200 whose body never ends is a success", async () => {
  lowerLimit("webhookTimeoutMs", 1000);
  const { latch, webhooks, publish } = await newTenant();
  const receivers = {
    silent: await startReceiver(() => {}),
    trickling: await startReceiver((response) => response.write("x")),
    flooding: await startReceiver((response) => response.write(Buffer.alloc(4 * 1024 * 1024))),
  };
  for (const [id, { url }] of Object.entries(receivers))
    await webhooks.register(id, { url, retrySeconds: [] });
  await publish("one");
  await expect
    .poll(() => Promise.all(Object.keys(receivers).map((id) => outcomes(latch, id))))
    .toEqual([["abandoned timeout"], ["delivered 200"], ["delivered 200"]]);
});

test("the old and new secrets both sign during an overlap, and retired secrets are erased", async () => {
  const js = await deployment.js();
  const [receiver, { webhooks, publish }] = [await startReceiver(), await newTenant()];
  const sealedKeys = async () =>
    (await deployment.entriesOf("webhooks"))
      .filter(({ key }) => key === "rotating")
      .flatMap(({ events }) => events.flatMap(({ data }) => data.secret?.key ?? []));
  const kept = async () => {
    const found = [...new Set(await sealedKeys())].map((id) => js.last(js.names.register("key", id)));
    return (await Promise.all(found)).map(Boolean);
  };
  const secrets = [(await webhooks.register("rotating", { url: receiver.url })).secret];
  async function acceptedAfter(rotation: object) {
    secrets.push((await webhooks.rotate("rotating", rotation)).secret);
    await publish(secrets.length);
    await expect.poll(() => receiver.received.length).toBe(secrets.length - 1);
    const accepts = async (secret: string) => Boolean(verified(secret, receiver.received.at(-1)));
    return Promise.all(secrets.map((secret) => accepts(secret).catch(() => false)));
  }
  expect(await acceptedAfter({})).toEqual([true, true]);
  expect(await acceptedAfter({ overlapSeconds: 0 })).toEqual([false, false, true]);
  await expect.poll(kept).toEqual([false, false, true]);
  await webhooks.remove("rotating");
  await expect.poll(kept).toEqual([false, false, false]);
});

test("a request goes to the address that was checked, and its name is not looked up again", async () => {
  const receiver = await startReceiver();
  // If the request does use the system resolver, this mock fails it before it reaches a name server.
  const system = vi.spyOn(dns, "lookup").mockImplementation(() => expect.unreachable());
  onTestFinished(() => system.mockRestore());
  const transport = new HttpTransport(new AddressRule(webhookAllow, async () => ["127.0.0.1"]));
  const posted = await transport.post({
    url: `http://receiver.test:${receiver.port}/`,
    payloads: [{ id: "msg_1", type: "t", time: 0, data: {} }],
    secrets: async () => [`whsec_${"A".repeat(32)}`],
  });
  expect(posted).toMatchObject([{ status: 200 }]);
  expect(receiver.received).toMatchObject([{ headers: { host: `receiver.test:${receiver.port}` } }]);
});

test("the command line registers, lists, shows deliveries, resends and removes", async () => {
  const [receiver, { tenant, latch, publish }] = [await startReceiver(answering(500)), await newTenant()];
  const run = (...args: string[]) =>
    callCli(["webhooks", ...args, "--servers", url, "--namespace", deployment.namespace, "--tenant", tenant]);
  const fingerprint = range(32)
    .map(() => "AB")
    .join(":");
  const flags = [
    "--type",
    "identity.*",
    "--namespaces",
    "accounts",
    "--no-retry",
    "--fingerprint",
    fingerprint,
  ];
  const registered = await run("register", "crm", receiver.url, ...flags);
  expect(registered).toMatchObject({ code: 0, stderr: expect.stringContaining("not shown again") });
  expect(await latch.webhooks.find("ab".repeat(32))).toMatchObject({
    id: "crm",
    types: ["identity.*"],
    namespaces: ["accounts"],
  });
  await publish("\u001b[31mred");
  await expect.poll(() => outcomes(latch, "crm")).toEqual(["abandoned 500"]);

  const [listed, shown, missingArgument] = await Promise.all([
    run("list", "--json"),
    run("deliveries", "crm"),
    run("resend", "crm"),
  ]);
  expect(jsonLines(listed.stdout)).toMatchObject([
    { id: "crm", url: receiver.url, retrySeconds: [], pending: 0 },
  ]);
  expect(shown.stdout).toMatch(/^1 +identity\.frozen +abandoned +500 .* \\u001b\[31mred$/m);
  expect(shown.stdout).toMatch(/^NUMBER +TYPE +STATUS +RESPONSES +LAST ATTEMPT +NEXT ATTEMPT +SUBJECT$/m);
  expect(missingArgument).toMatchObject({ code: 2, stderr: expect.stringContaining("--failed") });

  const replacement = await startReceiver();
  expect(await run("update", "crm", "--url", replacement.url, "--retry", "30s,5m")).toMatchObject({
    code: 0,
  });
  expect(await run("resend", "crm", "1")).toMatchObject({ stdout: "queued 1 delivery again\n" });
  await expect.poll(() => outcomes(latch, "crm")).toEqual(["delivered 500 200"]);
  expect(verified(registered.stdout.trim(), replacement.received[0])).toMatchObject({
    type: "identity.frozen",
  });
  expect(await latch.webhooks.get("crm")).toMatchObject({ retrySeconds: [30, 300] });
  expect(await run("remove", "crm")).toMatchObject({ stdout: "removed crm\n" });
  expect(await latch.webhooks.list()).toEqual([]);
});
