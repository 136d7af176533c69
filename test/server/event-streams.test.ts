import { randomBytes, randomUUID } from "node:crypto";
import { once } from "node:events";
import { get } from "node:http";
import { beforeAll, expect, test, vi } from "vitest";
import { serve } from "../../src/server/index.js";
import { range } from "../engine/host/fixtures.js";
import { deploymentOn } from "../support/deployment.js";
import { lowerLimit } from "../support/limits.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";
import { sequences } from "../support/samples/feeds.js";

let deployment: ReturnType<typeof deploymentOn>;
let httpUrl: string;
beforeAll(async () => {
  const { url } = await startTestNats();
  deployment = deploymentOn(url);
  const server = await serve({
    nats: { servers: url },
    namespace: deployment.namespace,
    masterKey: randomBytes(32),
  });
  cleanUp(server.stop);
  httpUrl = server.httpUrl;
});

async function newTenant(...scopes: string[]) {
  const latch = await deployment.client({ tenant: randomUUID() });
  const key = await latch.apiKeys.create({ name: "subscriber", scopes, owner: "crm" });
  const publish = (subject: unknown, details?: object) =>
    latch.revocations.publish("accounts", { type: "identity.frozen", subject: String(subject), details });
  return { latch, key, publish };
}

/** Parses a stream as the HTML standard specifies for an EventSource. */
async function subscribe(path: string, secret: string, lastEventId?: string) {
  const headers = { Authorization: `Bearer ${secret}`, ...(lastEventId && { "Last-Event-ID": lastEventId }) };
  const request = get(`${httpUrl}/feeds/${path}`, { headers, agent: false });
  cleanUp(() => request.destroy());
  const [response] = await once(request, "response");
  const stream = { response, events: [], lastEventId, end: undefined, isClosed: false, text: "" };
  response.setEncoding("utf8").on("data", (chunk: string) => {
    const blocks = (stream.text + chunk).split("\n\n");
    stream.text = blocks.pop();
    for (const block of blocks) {
      const fields = Object.fromEntries(block.split(/[\r\n]/).map((line) => line.split(/: (.*)/s, 2)));
      stream.lastEventId = fields.id ?? stream.lastEventId;
      if (fields.event === "end") stream.end = JSON.parse(fields.data);
      else if (fields.data) stream.events.push(JSON.parse(fields.data));
    }
  });
  response.on("error", () => {}).on("close", () => Object.assign(stream, { isClosed: true }));
  return stream;
}

async function refusalOf(...request: Parameters<typeof subscribe>) {
  const stream = await subscribe(...request);
  if (stream.response.statusCode === 200) return void stream.response.destroy();
  await expect.poll(() => stream.isClosed).toBe(true);
  return `${stream.response.statusCode} ${JSON.parse(stream.text).error.code}`;
}

const accounts = "revocations/accounts";

test("a stream carries the events of its API key's tenant, and resumes from Last-Event-ID with no gap or repeat", async () => {
  const [{ key, publish }, other] = [await newTenant("feeds:revocations"), await newTenant()];
  await publish("earlier");
  // The subscriber disconnects before its first event, but already has an ID to resume from.
  const empty = await subscribe(accounts, key.secret);
  expect(empty.response.headers["content-type"]).toBe("text/event-stream");
  await expect.poll(() => empty.lastEventId).toBeDefined();
  empty.response.destroy();
  await other.publish("theirs");
  const hostile = "a\n\nid: 0\r\ndata: forged";
  await Promise.all([hostile, ...range(99)].map((subject) => publish(subject)));

  const second = await subscribe(accounts, key.secret, empty.lastEventId);
  await expect.poll(() => sequences(second.events)).toEqual(range(100).map((each) => each + 2));
  expect(second.events[0]).toMatchObject({
    namespace: "accounts",
    type: "identity.frozen",
    subject: hostile,
  });
  expect(second.lastEventId).toBe(second.events[99].cursor);

  const third = await subscribe(`${accounts}?after=0`, key.secret, second.events[97].cursor);
  await publish("live");
  await expect.poll(() => sequences(third.events)).toEqual([100, 101, 102]);
  const byNumber = await subscribe(accounts, key.secret, "101");
  await expect.poll(() => sequences(byNumber.events)).toEqual([102]);
});

test("permission changes are filtered by the query", async () => {
  const { latch, key } = await newTenant("feeds:permissions");
  const stream = await subscribe("permissions?resource=doc:*,folder:1&relation=editor", key.secret);
  for (const [resource, relation] of [
    ["doc:1", "editor"],
    ["doc:1", "viewer"],
    ["folder:2", "editor"],
    ["folder:1", "editor"],
  ]) {
    await latch.permissions.publish({ type: "grant", subject: "user:ada", resource, relation });
  }
  await expect.poll(() => sequences(stream.events)).toEqual([1, 4]);
});

test("a request without the right key, scope or starting point is refused before the stream begins", async () => {
  const { latch, key } = await newTenant("feeds:revocations:accounts", "feeds:permissions");
  const admin = await latch.apiKeys.create({ name: "admin", scopes: ["admin"] });
  const refusals = [
    [[accounts, key.secret], undefined],
    [["revocations/latchlog", admin.secret], undefined],
    [[accounts, ""], "401 unauthenticated"],
    [[accounts, "lk_wrong"], "401 unauthenticated"],
    [["revocations/latchlog", key.secret], "403 forbidden"],
    [[`${accounts}?tenant=default`, key.secret], "400 invalid_request"],
    [[accounts, key.secret, "yesterday"], "400 invalid_cursor"],
    [[`${accounts}?after=7`, key.secret], "400 invalid_cursor"],
    [["permissions?resource=doc*", key.secret], "400 invalid_option"],
  ];
  for (const [request, refusal] of refusals) expect(await refusalOf(...request), request[0]).toBe(refusal);
});

test.each([
  ["revoking the key", "unauthenticated", (latch, id, how) => latch.apiKeys.revoke(id, how)],
  ["freezing its owner", "unauthenticated", (latch, _, how) => latch.subjects.freeze("crm", how)],
  ["taking its scope away", "forbidden", (latch, id, how) => latch.apiKeys.update(id, { scopes: [] }, how)],
])("%s ends the stream, and nothing later is sent", async (_, code, withdraw) => {
  const { latch, key, publish } = await newTenant("feeds:revocations");
  const [busy, idle] = [
    await subscribe(accounts, key.secret),
    await subscribe("revocations/quiet", key.secret),
  ];
  await publish("allowed");
  await expect.poll(() => busy.events.length).toBe(1);
  await withdraw(latch, key.id, { until: "everywhere" });
  await publish("too late");
  await expect
    .poll(() => [busy, idle])
    .toMatchObject(range(2).map(() => ({ isClosed: true, end: { code } })));
  expect(sequences(busy.events)).toEqual([1]);
});

test("a subscriber that stops reading is disconnected, frees its slot, and can resume", async () => {
  lowerLimit("feedTenantStreams", 1);
  const printed = vi.spyOn(console, "error").mockImplementation(() => {});
  cleanUp(() => printed.mockRestore());
  const { key, publish } = await newTenant("feeds:revocations");
  const stalled = await subscribe(accounts, key.secret);
  expect(await refusalOf(accounts, key.secret)).toBe("503 overloaded");
  stalled.response.pause();
  lowerLimit("feedStallMs", 300);
  // Continue until the socket buffers are full, whatever their size on this system.
  let published = 0;
  for (; await refusalOf(accounts, key.secret); published += 500) {
    expect(published).toBeLessThan(50_000);
    await Promise.all(range(500).map((each) => publish(each, { padding: "x".repeat(2000) })));
  }
  lowerLimit("feedStallMs", 30_000);
  stalled.response.resume();
  await expect.poll(() => stalled.isClosed).toBe(true);
  expect(stalled.events.length).toBeLessThan(published);
  expect(printed).not.toHaveBeenCalled();

  // The request that found the slot free may not have released it yet.
  let resumed: typeof stalled;
  await vi.waitFor(async () => {
    resumed = await subscribe(accounts, key.secret, stalled.lastEventId);
    expect(resumed.response.statusCode).toBe(200);
  }, 10_000);
  await expect.poll(() => resumed.events.at(-1)?.sequence).toBe(published);
  expect(sequences([...stalled.events, ...resumed.events])).toEqual(range(published).map((each) => each + 1));
  resumed.response.destroy();
  await expect.poll(() => refusalOf(accounts, key.secret)).toBeUndefined();
});
