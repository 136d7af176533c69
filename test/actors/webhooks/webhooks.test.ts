import fc from "fast-check";
import { beforeEach, expect, test } from "vitest";
import { authLimits } from "../../../src/actors/shared/limits.js";
import { integrationWithTransport } from "../../../src/actors/webhooks/integration.js";
import { webhook } from "../../../src/actors/webhooks/webhook.js";
import { limits } from "../../../src/engine/base/limits.js";
import { integrationEvents } from "../../../src/events/webhooks/webhooks.js";
import { Scenario, startTime } from "../../../src/testing/index.js";
import { minuteMs, range } from "../../engine/host/fixtures.js";
import { lowerLimit } from "../../support/limits.js";

const secret = `whsec_${"A".repeat(32)}`;
const url = "https://receiver.test/";
const { webhookJitterPercent } = authLimits;

// Turn jitter off, so that tests can predict the time of each attempt.
beforeEach(() => lowerLimit("webhookJitterPercent", 0));

/** One integration, whose endpoint is a function of the event's number. No socket is opened. */
async function registered(settings = {}) {
  const fixture = {
    answer: (_event: number): object => ({ status: 500 }),
    batchLimit: Infinity,
    posts: [],
    isLogUnavailable: false,
  };
  const actor = integrationWithTransport({
    checkAddress() {},
    async readRange({ after, upTo, maxEvents }) {
      if (fixture.isLogUnavailable) return undefined;
      const first = after[1] + 1 + Math.min(0, after[2]);
      const payloads = range(Math.min(maxEvents, upTo[1] - first + 1)).map((each) => payloadOf(first + each));
      return { payloads, reached: payloads.at(-1).order, trimmed: false };
    },
    post: async ({ payloads }) =>
      payloads.slice(0, fixture.batchLimit).map(({ data }) => {
        fixture.posts.push([data.event, Math.floor((scenario.now - startTime) / 30_000) / 2]);
        return { afterMs: 0, durationMs: 0, ...fixture.answer(data.event) };
      }),
  });
  const scenario = new Scenario({ actors: [actor, webhook] });
  const service = scenario.of(actor, "s");
  (await service.whenAsync("register", { url, secret, ...settings })).thenAccepted();
  const rows = scenario.of(webhook, { caller: "_reaction-test" });
  let events = 0;
  const payloadOf = (event: number) => ({
    id: `m${event}`,
    type: "t",
    time: 0,
    data: { event },
    order: [0, event, 0],
  });
  const relay = (numbers: number[]) =>
    rows.when("queue", { feed: "revocationFeed", notices: numbers.map(payloadOf) });
  return Object.assign(fixture, {
    scenario,
    service,
    rows,
    relay,
    another: (key: string) => scenario.of(actor, key),
    queue: (count = 1) => relay(range(count).map(() => ++events)).thenAccepted(),
    // Wait a little longer, because consecutive batches are a millisecond apart.
    advanceMinutes: (minutes: number) => service.afterAsync(minutes * minuteMs + 500),
    list: (query = {}) => rows.when("list", { integration: "s", limit: 1000, ...query }).result,
    resend: (number?: number) => rows.when("resend", { integration: "s", number }),
    rowCount: () => scenario.snapshot().tables.find((table) => table.actor === webhook).rows.length,
  });
}

const statuses = ({ items }) => items.map(({ number, status }) => `${number} ${status}`);

test("a delivery is tried again for over three days, then abandoned, and can be sent again", async () => {
  const hook = await registered();
  hook.queue();
  await hook.advanceMinutes(0);
  hook.resend(1).thenRefused("still_pending");
  await hook.advanceMinutes(5000);
  expect(hook.posts.map(([, minute]) => minute)).toEqual([0, 1, 6, 36, 156, 456, 1056, 1896, 3096, 4536]);
  expect(hook.list().items).toMatchObject([
    { status: "abandoned", attempts: range(10).map(() => ({ status: 500 })) },
  ]);
  hook.answer = () => ({ status: 200 });
  hook.resend(2).thenRefused("not_found");
  hook.resend(1).thenAccepted({ resent: 1 });
  await hook.advanceMinutes(1000);
  expect(hook.posts.slice(10)).toEqual([[1, 5000]]);
  expect(hook.list().items).toMatchObject([{ id: "m1", status: "delivered" }]);
  hook.service.thenState({ dueAt: undefined });
});

test.each([
  [5 * minuteMs, 5, 5],
  [minuteMs / 2, 0.5, 1],
  [1e15, 60, 60],
])(
  "a Retry-After of %i ms delays new events by %s minutes, and the retry by %s",
  async (retryAfterMs, fresh, retry) => {
    const hook = await registered();
    hook.answer = () => ({ status: 503, retryAfterMs });
    hook.queue();
    await hook.advanceMinutes(0);
    hook.answer = () => ({ status: 200 });
    hook.queue();
    await hook.advanceMinutes(100);
    expect(Object.fromEntries(hook.posts.slice(1))).toEqual({ 1: retry, 2: fresh });
  },
);

test("jitter spreads retries over a tenth of their delay, and each is made when it is due", async () => {
  lowerLimit("webhookJitterPercent", webhookJitterPercent);
  const hook = await registered({ retrySeconds: [6000] });
  hook.batchLimit = 20;
  hook.queue(60);
  await hook.advanceMinutes(0);
  const waits = hook.list().items.map(({ dueAt, attempts }) => dueAt - attempts[0].at);
  expect(Math.min(...waits)).toBeGreaterThanOrEqual(100 * minuteMs);
  expect(Math.max(...waits)).toBeLessThanOrEqual(110 * minuteMs);
  expect(Math.max(...waits) - Math.min(...waits)).toBeGreaterThan(5 * minuteMs);
  const dueTimes = hook.list().items.map(({ dueAt }) => dueAt);
  await hook.advanceMinutes(111);
  const lateness = hook.list().items.map(({ attempts }, index) => attempts[1].at - dueTimes[index]);
  expect(lateness.filter((ms) => ms < 0 || ms > 60)).toEqual([]);
});

test("integrations that fail together do not retry together", async () => {
  lowerLimit("webhookJitterPercent", webhookJitterPercent);
  const hook = await registered();
  const others = range(5).map((each) => hook.another(`t${each}`));
  for (const other of others) await other.whenAsync("register", { url, secret });
  hook.queue();
  await hook.advanceMinutes(0);
  expect(new Set(others.map(({ state }) => state.dueAt)).size).toBeGreaterThan(2);
});

/** An integration whose endpoint failed event 1, answered event 2 with 410, and was then left for a week. */
async function gone() {
  const hook = await registered();
  hook.answer = (event) => ({ status: event === 1 ? 500 : 410 });
  hook.queue(2);
  await hook.advanceMinutes(0);
  hook.answer = () => ({ status: 200 });
  hook.queue();
  await hook.advanceMinutes(7 * 24 * 60);
  return hook;
}

test("a 410 disables the integration, which keeps its events and sends none", async () => {
  const hook = await gone();
  (await hook.service.whenAsync("update", { types: ["t"] })).thenAccepted();
  (await hook.service.whenAsync("rotate", { secret, overlapSeconds: 1 })).thenAccepted();
  await hook.advanceMinutes(1);
  expect(hook.posts).toHaveLength(2);
  expect(statuses(hook.list())).toEqual(["3 pending", "2 abandoned", "1 pending"]);
  hook.service.when("get").thenAccepted({ disabled: true, dueAt: undefined, pending: 2 });
});

test.each([
  ["a new URL", (hook) => hook.service.whenAsync("update", { url: `${url}new` }), "abandoned"],
  ["the same URL", (hook) => hook.service.whenAsync("update", { url }), "abandoned"],
  ["resending one delivery", (hook) => hook.resend(2), "delivered"],
  ["resending the failed deliveries", (hook) => hook.resend(), "delivered"],
])("%s enables a disabled integration", async (_, enable, second) => {
  const hook = await gone();
  (await enable(hook)).thenAccepted();
  await hook.advanceMinutes(0);
  expect(statuses(hook.list())).toEqual(["3 delivered", `2 ${second}`, "1 delivered"]);
  hook.service.when("get").thenAccepted({ disabled: false });
});

test("a 410 from a URL that has just been replaced is an ordinary failure", async () => {
  const hook = await registered();
  hook.answer = () => {
    hook.service.given(integrationEvents.Updated({ url: `${url}new` }));
    hook.answer = () => ({ status: 200 });
    return { status: 410 };
  };
  hook.queue();
  await hook.advanceMinutes(2);
  expect(statuses(hook.list())).toEqual(["1 delivered"]);
});

test("an event that the endpoint keeps refusing does not block later events", async () => {
  const hook = await registered();
  hook.answer = (event) => ({ status: event === 1 ? 400 : 200 });
  hook.queue();
  await hook.advanceMinutes(10);
  hook.queue();
  await hook.advanceMinutes(0);
  expect(statuses(hook.list())).toEqual(["2 delivered", "1 pending"]);
});

test("events that are relayed again, in other batches, are queued once", async () => {
  const hook = await registered();
  for (const numbers of [[1, 2], [1], [1, 2, 3], [2, 3]]) hook.relay(numbers).thenAccepted();
  expect(hook.list().items.map(({ id }) => id)).toEqual(["m3", "m2", "m1"]);
  hook.scenario.of(webhook).when("queue", { feed: "revocationFeed", notices: [] }).thenRefused("forbidden");
});

test("the largest batch fits in an entry, whatever a tenant's integrations are called", async () => {
  const hook = await registered();
  for (const each of range(authLimits.integrations - 1)) {
    // JSON takes six bytes for each of these characters.
    const register = (chars: number) =>
      hook.another(String(each).padEnd(chars, "\u0001")).whenAsync("register", { url, secret });
    if ((await register(limits.keyChars)).refusal)
      (await register(authLimits.integrationNameChars)).thenAccepted();
  }
  const data = { padding: "x".repeat(limits.commandBytes / 2 / limits.reactionBatch) };
  const payloads = range(limits.reactionBatch).map((each) => ({
    id: "m",
    type: "t",
    time: 0,
    data,
    order: [0, each, 0],
  }));
  hook.rows.when("queue", { feed: "revocationFeed", notices: payloads }).thenAccepted();
});

test("old deliveries are dropped to bound memory, and removing an integration drops them all", async () => {
  lowerLimit("webhookBacklog", 20);
  lowerLimit("webhookDelivered", 5);
  const hook = await registered();
  hook.queue(20);
  // The first stays pending while the window moves past it.
  hook.answer = (event) => ({ status: event === 1 ? 500 : 200 });
  for (const _ of range(10)) {
    await hook.advanceMinutes(0);
    hook.queue(10);
  }
  await hook.advanceMinutes(0);
  expect(statuses(hook.list())).toEqual([...range(5).map((each) => `${120 - each} delivered`), "1 pending"]);
  expect(hook.list({ limit: 5 }).next).toBe(116);
  expect(statuses(hook.list({ after: 116 }))).toEqual(["1 pending"]);
  // Besides the deliveries, there is a summary row and a row for the outbox's position.
  expect(hook.rowCount()).toBe(6 + 2);
  hook.answer = () => ({ error: "ECONNREFUSED" });
  for (const _ of range(5)) {
    hook.queue(10);
    await hook.advanceMinutes(5000);
  }
  expect(hook.rowCount()).toBe(20 + 2);
  hook.service.when("remove").thenAccepted();
  expect(hook.rowCount()).toBe(1);
  hook.rows.when("list", { integration: "s" }).thenRefused("not_found");
});

test("events that overflow the backlog are backfilled from the log, once each and in order", async () => {
  lowerLimit("webhookBacklog", 20);
  const hook = await registered();
  Object.assign(hook, { isLogUnavailable: true, answer: () => ({ status: 200 }) });
  for (const count of [15, 15, 100]) hook.queue(count);
  hook.service.when("get").thenAccepted({ pending: 20, behind: true });
  await hook.advanceMinutes(1);
  hook.queue(5);
  hook.service.when("get").thenAccepted({ pending: 0, behind: true });
  hook.isLogUnavailable = false;
  await hook.advanceMinutes(1);
  hook.service.when("get").thenAccepted({ pending: 0, behind: false });
  hook.queue();
  await hook.advanceMinutes(0);
  expect(hook.posts.map(([event]) => event)).toEqual(range(136).map((each) => each + 1));
  hook.service.thenState({ dueAt: undefined });
});

test("for any sequence of events, failures and resends, attempts happen when a reference model predicts", async () => {
  const retrySeconds = [60, 180, 120];
  const step = fc.oneof(
    fc.record({ queue: fc.integer({ min: 1, max: 6 }) }),
    fc.record({
      minutes: fc.nat(4),
      failEvery: fc.integer({ min: 1, max: 4 }),
      batchLimit: fc.integer({ min: 1, max: 9 }),
    }),
    fc.record({ resend: fc.nat(8) }),
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 10, maxLength: 40 }), async (steps) => {
    const hook = await registered({ retrySeconds });
    const [model, posts] = [[], []];
    let now = 0;
    for (const { queue, minutes, failEvery, batchLimit, resend } of steps) {
      const fresh = { status: "pending", failures: 0, due: now };
      if (queue) {
        hook.queue(queue);
        model.push(...range(queue).map(() => ({ ...fresh })));
      } else if (resend === 0) {
        hook.resend();
        for (const each of model) Object.assign(each, each.status === "abandoned" ? fresh : { due: now });
      } else if (resend) {
        hook.resend(resend);
        if (model[resend - 1]?.status !== "pending") Object.assign(model[resend - 1] ?? {}, fresh);
      } else {
        Object.assign(hook, {
          batchLimit,
          answer: (event) => ({ status: event % failEvery === 0 ? 500 : 200 }),
        });
        await hook.advanceMinutes(minutes);
        now += minutes;
        for (const [index, each] of model.entries()) {
          while (each.status === "pending" && each.due <= now) {
            posts.push([index + 1, each.due]);
            if ((index + 1) % failEvery !== 0) each.status = "delivered";
            else if (each.failures === retrySeconds.length) each.status = "abandoned";
            else each.due += retrySeconds[each.failures++] / 60;
          }
        }
      }
      expect(statuses(hook.list()).reverse()).toEqual(
        model.map(({ status }, index) => `${index + 1} ${status}`),
      );
    }
    expect(hook.posts.sort()).toEqual(posts.sort());
    hook.service
      .when("get")
      .thenAccepted({ pending: model.filter(({ status }) => status === "pending").length });
  });
  await fc.assert(property, { seed: 8, numRuns: 60 });
});

test.each([
  [{ url: "receiver.test/hook" }, /url: expected an https or http URL/],
  [{ url: "file:///etc/hosts" }, /url: expected an https or http URL/],
  [{ url: "https://ada:hunter2@receiver.test/" }, /^data.url: holds a login, which the log would show$/],
  [{ secret: "hunter2" }, /secret: expected "whsec_"/],
  [{ secret: "whsec_AAAA" }, /24 to 64/],
  [{ types: ["identity*"] }, /types\[0\]/],
  [{ namespaces: [] }, /namespaces/],
  [{ retrySeconds: [0] }, /retrySeconds/],
  [{ fingerprint: "ab:cd" }, /fingerprint/],
])("registering with %j is refused", async (settings, message) => {
  const { another } = await registered();
  (await another("t").whenAsync("register", { url, secret, ...settings })).thenRefused(
    "invalid_input",
    message,
  );
});

test("integrations have unique names and fingerprints, and their number per tenant is limited", async () => {
  const fingerprint = "ab".repeat(32);
  const { another, service } = await registered({ fingerprint });
  const register = (key: string, more = {}) => another(key).whenAsync("register", { url, secret, ...more });
  (await register("s")).thenRefused("already_exists");
  (await register("t", { fingerprint })).thenRefused("conflict");
  service.when("update", { fingerprint: null }).thenState({ url, fingerprint: undefined });
  (await register("t", { fingerprint })).thenAccepted();
  for (const each of range(98)) (await register(`s-${each}`)).thenAccepted();
  (await register("one more")).thenRefused("too_many_keys");
});

test("a rotated-out secret is retired when its overlap ends, whether or not a delivery waits", async () => {
  const hook = await registered();
  const retired = () =>
    hook.scenario.entries.flatMap(({ events }) =>
      events.flatMap(({ type, data }) => (type === "Retired" ? data.secret : [])),
    );
  const secrets = [];
  for (const waiting of [0, 1]) {
    secrets.push(hook.service.state.secret);
    (await hook.service.whenAsync("rotate", { secret, overlapSeconds: 600 })).thenAccepted();
    if (waiting) hook.queue();
    await hook.advanceMinutes(9);
    expect(retired()).toEqual(secrets.slice(0, -1));
    await hook.advanceMinutes(1);
    expect(retired()).toEqual(secrets);
  }
  await hook.advanceMinutes(5000);
  expect(hook.posts).toHaveLength(10);
  hook.service.when("remove");
  expect(retired()).toHaveLength(3);
});
