import { once } from "node:events";
import { promisify } from "node:util";
import express5 from "express";
import session from "express-session";
import express4 from "express4";
import { sessionStore } from "latchlog/express-session";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { webSession } from "../../src/actors/sessions/web-session.js";
import { authLimits } from "../../src/actors/shared/limits.js";
import { Scenario } from "../../src/testing/index.js";
import { deploymentOn } from "../support/deployment.js";
import { cleanUp, connectTo, startTestNats } from "../support/nats/servers.js";
import { grant, listen } from "./web.js";

const [minuteMs, hourMs, dayMs] = [60_000, 3_600_000, 86_400_000];

let natsUrl: string;
let deployment: ReturnType<typeof deploymentOn>;
let clients: Awaited<ReturnType<typeof deployment.client>>[];
beforeAll(async () => {
  natsUrl = (await startTestNats()).url;
  deployment = deploymentOn(natsUrl);
  await Promise.all([deployment.host(), deployment.js()]);
  await grant(
    deployment,
    "shop",
    ["get", "save", "touch", "end"].map((command) => `webSession.${command}`),
  );
  clients = [await deployment.client({ caller: "shop" }), await deployment.client({ caller: "shop" })];
});

let tenants = 0;

/** Two instances of one app, in a tenant of their own. Each request runs the step that the test gives it. */
async function startApp(options = {}, storeOptions = {}, express = express5) {
  const tenant = `shop-${tenants++}`;
  const steps = [];
  const stores = clients.map((latch) => sessionStore(latch, { tenant, ...storeOptions }));
  const defaults = { secret: "s", resave: false, saveUninitialized: false };
  const urls = await Promise.all(
    stores.map((store) =>
      listen(
        express()
          .use(session({ ...defaults, ...options, store }))
          .get("/:step", async (request, response) => {
            await steps[request.params.step](request);
            response.json({ ...request.session, id: request.sessionID });
          }),
      ),
    ),
  );
  async function visit(cookie = "", step = (_request) => {}) {
    const index = steps.push(step) - 1;
    const response = await fetch(`${urls[index % 2]}/${index}`, { headers: { cookie } });
    return { ...(await response.json()), jar: response.headers.get("Set-Cookie")?.split(";")[0] ?? cookie };
  }
  const logIn = () => visit("", (request) => Object.assign(request.session, { user: "ada" }));
  const entries = async () =>
    (await deployment.entriesOf("scratch")).filter((entry) => entry.tenant === tenant);
  const events = async () => (await entries()).map(({ events }) => events[0]?.type);
  /** The time left until the expiry that the session's last write set. */
  const lifeMs = async () => (await entries()).at(-1).events[0].data.expiresAt - Date.now();
  const store = Object.fromEntries(
    ["get", "set", "touch", "destroy"].map((name) => [name, promisify(stores[0][name]).bind(stores[0])]),
  );
  return { visit, logIn, entries, events, lifeMs, store, tenant };
}

const call = (request, method: string) => promisify(request.session[method]).call(request.session);
const about = (ms: number) => expect.toSatisfy((actual) => actual <= ms && actual > ms - 30_000);

test.each([
  ["4", express4],
  ["5", express5],
])("on Express %s, processes share a session until it is destroyed", async (_, express) => {
  const { visit, logIn } = await startApp({}, {}, express);
  const { jar, id } = await logIn();
  await visit(jar, (request) => Object.assign(request.session, { cart: ["🍐", { count: 2 }] }));
  expect(await visit(jar, (request) => call(request, "reload"))).toMatchObject({
    id,
    user: "ada",
    cart: ["🍐", { count: 2 }],
  });
  await visit(jar, (request) => call(request, "destroy"));
  expect(await visit(jar)).not.toHaveProperty("user");
});

test.each([
  ["without saving first does not", async () => {}, undefined],
  ["after saving does", (request) => call(request, "save"), "ada"],
])(
  "a sign-in that redirects %s reach the next request, if the save is slow",
  async (_, beforeRedirect, user) => {
    const { visit, tenant } = await startApp();
    const store = sessionStore(clients[1], { tenant });
    // The save is held until the browser's next request is over, unless the handler is waiting for it.
    const [set, held] = [store.set.bind(store), []];
    let hasRedirected = false;
    store.set = (...args) => (hasRedirected ? held.push(args) : set(...args));
    const url = await listen(
      express5()
        .use(session({ secret: "s", resave: false, saveUninitialized: false, store }))
        .post("/", async (request, response) => {
          request.session.user = "ada";
          await beforeRedirect(request);
          hasRedirected = true;
          response.redirect(303, "/home");
        }),
    );
    const redirect = await fetch(url, { method: "POST", redirect: "manual" });
    const jar = redirect.headers.get("Set-Cookie").split(";")[0];
    expect((await visit(jar)).user).toBe(user);
    for (const args of held) set(...args);
    await redirect.text();
    expect((await visit(jar)).user).toBe("ada");
  },
);

test("neither the session ID nor its content reaches NATS, and the logged key cannot load the session", async () => {
  const { visit, entries, store } = await startApp();
  const spy = await connectTo(natsUrl);
  const traffic = [];
  spy.subscribe(">", {
    callback: (_, message) => void traffic.push(message.subject, message.string()),
  });
  await spy.flush();
  const { jar, id } = await visit("", (request) =>
    Object.assign(request.session, { token: "hunter2-token" }),
  );
  expect((await visit(jar)).token).toBe("hunter2-token");
  const [{ key, events }] = await entries();
  await spy.flush();
  const { content } = events[0].data;
  expect(traffic.join()).toContain(content);
  for (const secret of [id, "hunter2"])
    expect(traffic.join() + Buffer.from(content, "base64")).not.toContain(secret);
  expect(await store.get(key)).toBeNull();
});

describe.each([
  ["destroy", (request) => call(request, "destroy")],
  ["regenerate", (request) => call(request, "regenerate")],
  ["unset", (request) => Object.assign(request, { session: null })],
])("after %s in another process", (_, end) => {
  test.each([
    ["save", (request) => Object.assign(request.session, { late: true })],
    ["touch", (request) => Object.assign(request.session.cookie, { maxAge: dayMs })],
  ])("a late %s does not restore the session", async (_, lateStep) => {
    const { visit, logIn } = await startApp({ unset: "destroy", cookie: { maxAge: hourMs } });
    const { jar, id } = await logIn();
    const turns = new EventTarget();
    const begun = once(turns, "begun");
    const slow = visit(jar, async (request) => {
      turns.dispatchEvent(new Event("begun"));
      await once(turns, "ended");
      lateStep(request);
    });
    await begun;
    await visit(jar, end);
    turns.dispatchEvent(new Event("ended"));
    expect(await slow).toMatchObject({ id, user: "ada" });
    expect(await visit(jar)).not.toHaveProperty("user");
  });
});

test("an ended session is not restored by saving a copy, or by a first save that arrives late", async () => {
  const { logIn, store } = await startApp();
  const { id } = await logIn();
  const copy = { ...(await store.get(id)) };
  for (const each of [id, "never-saved-".repeat(2)]) {
    await store.destroy(each);
    await store.set(each, copy);
    expect(await store.get(each)).toBeNull();
  }
});

test("a session expires with its cookie, and a request that outlives it does not bring it back", async () => {
  const { visit, logIn, store } = await startApp({ cookie: { maxAge: hourMs } });
  const { jar, id } = await logIn();
  const { user } = await visit(jar, async (request) => {
    await visit(jar, (other) => Object.assign(other.session.cookie, { maxAge: 200 }));
    await expect.poll(() => store.get(id)).toBeNull();
    request.session.late = true;
  });
  expect([user, await store.get(id)]).toEqual(["ada", null]);
});

test.each([{}, { rolling: true }, { resave: true }, { cookie: {} }])(
  "with %j, requests that change nothing write nothing",
  async (options) => {
    const { visit, logIn, events } = await startApp({ cookie: { maxAge: hourMs }, ...options });
    const { jar } = await logIn();
    for (let i = 0; i < 10; i++) expect((await visit(jar)).user).toBe("ada");
    expect(await events()).toEqual(["Saved"]);
  },
);

test("concurrent requests extend the expiry with one entry when it is due, and keep the content", async () => {
  const { visit, logIn, events, lifeMs, store } = await startApp({ cookie: { maxAge: hourMs } });
  const { jar, id } = await logIn();
  // As if the last request had been ten minutes ago.
  const cookie = { originalMaxAge: hourMs, expires: new Date(Date.now() + 50 * minuteMs) };
  await store.touch(id, { cookie });
  expect(Date.parse((await store.get(id)).cookie.expires) - Date.now()).toEqual(about(50 * minuteMs + 1000));
  const answers = await Promise.all(Array.from({ length: 8 }, () => visit(jar)));
  expect(answers.map(({ user }) => user)).toEqual(Array(8).fill("ada"));
  expect([await events(), await lifeMs()]).toEqual([["Saved", "Touched", "Touched"], about(hourMs)]);
});

test.each([
  [{}, {}, dayMs],
  [{}, { ttlSeconds: 600 }, 10 * minuteMs],
  [{ maxAge: 30 * dayMs }, { ttlSeconds: 600 }, 30 * dayMs],
  [{ maxAge: 3650 * dayMs }, {}, authLimits.webSessionSeconds * 1000],
])("the cookie %j with the options %j lives for %i ms", async (cookie, options, expectedMs) => {
  const { visit, logIn, lifeMs } = await startApp({ cookie }, options);
  const { jar } = await logIn();
  expect(await lifeMs()).toEqual(about(expectedMs));
  expect((await visit(jar)).cookie.expires === null).toBe(cookie.maxAge === undefined);
});

test("a change to only the cookie's lifetime is saved: remember me, forget me, and a maxAge of 0", async () => {
  const { visit, logIn } = await startApp();
  const { jar } = await logIn();
  const after = async (change) => {
    await visit(jar, (request) => Object.assign(request.session.cookie, change));
    return visit(jar);
  };
  expect((await after({ maxAge: dayMs })).cookie.originalMaxAge).toEqual(about(dayMs));
  expect(await after({ expires: false })).toMatchObject({ user: "ada", cookie: { expires: null } });
  expect(await after({ maxAge: 0 })).not.toHaveProperty("user");
});

test("a session of the maximum size is stored; a larger one, a short ID and a bad option are refused", async () => {
  const { store } = await startApp();
  const id = "x".repeat(20);
  const sized = (bytes: number) => ({ text: "a".repeat(bytes - '{"text":"","cookie":{}}'.length) });
  await store.set(id, sized(authLimits.webSessionBytes));
  await expect(store.set(id, sized(authLimits.webSessionBytes + 1))).rejects.toMatchObject({
    code: "too_large",
  });
  expect(await store.get(id)).toMatchObject(sized(authLimits.webSessionBytes));
  await expect(store.set("17", {})).rejects.toThrow(/genid.* 20 /);
  expect(() => sessionStore(clients[0], { ttl: 5 })).toThrow(/unknown field "ttl"/);
});

test("a failure reaches the library as an error, and never as a missing session", async () => {
  const store = sessionStore(await deployment.client({ caller: "stranger" }));
  for (const method of ["get", "destroy"]) {
    await expect(promisify(store[method]).call(store, "a")).rejects.toMatchObject({ code: "forbidden" });
  }
});

test("a tenant at its key quota refuses new sessions, but can still end existing ones", async () => {
  const { logIn, store } = await startApp();
  const { id } = await logIn();
  cleanUp(vi.restoreAllMocks);
  vi.spyOn(webSession, "mostKeys", "get").mockReturnValue(0);
  await expect(store.set("y".repeat(20), {})).rejects.toMatchObject({ code: "too_many_keys" });
  await Promise.all([store.destroy("y".repeat(20)), store.destroy(id)]);
  expect(await store.get(id)).toBeNull();
});

test("the host frees a session when it expires, and keeps only a tombstone for one that was ended", () => {
  const saved = (ttlMs: number) => new Scenario().of(webSession).when("save", { content: "YQ==", ttlMs });
  saved(1000).after(999).thenState({ content: "YQ==" }).after(1).thenState(undefined);
  for (const [ttlMs, rememberedMs] of [
    [1000, hourMs],
    [dayMs, dayMs],
  ]) {
    const ended = saved(ttlMs)
      .when("end")
      .after(rememberedMs - 1)
      .thenState({ status: "ended", content: "" });
    ended.after(1).thenState(undefined);
    ended.when("save", { content: "YQ==", ttlMs, ifPresent: true }).thenRefused("not_found");
  }
});
