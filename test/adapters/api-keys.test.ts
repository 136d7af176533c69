import { setImmediate } from "node:timers/promises";
import { getRequestListener } from "@hono/node-server";
import express5 from "express";
import express4 from "express4";
import Fastify from "fastify";
import { Hono } from "hono";
import { apiKeyAuth as expressAuth } from "latchlog/express";
import { apiKeyAuth as fastifyAuth } from "latchlog/fastify";
import { apiKeyAuth as honoAuth } from "latchlog/hono";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { FollowerLease } from "../../src/engine/follower/follower-lease.js";
import { type Latch, rateWindow } from "../../src/index.js";
import { serve } from "../../src/server/index.js";
import { deploymentOn } from "../support/deployment.js";
import { lowerLimit } from "../support/limits.js";
import { cleanUp, startTestNats } from "../support/nats/servers.js";
import { openProxy } from "../support/nats/tcp-proxy.js";
import { grant, listen } from "./web.js";

const requiredScopes = {
  any: [],
  read: ["jobs:read"],
  both: ["jobs:read", "jobs:write"],
  odd: ['größe "x"\r\n'],
};
/** A long timeout, so that counting a request does not give a 503 on a busy machine. */
const longTimeout = { timeoutMs: 30_000 };

/** Each serves routes with the scope requirements above, behind a check for the whole app, and answers with the verified key. */
const onExpress = (express) => async (latch: Latch) => {
  const requireKey = await expressAuth(latch, longTimeout);
  const app = express().use(requireKey());
  for (const [name, scopes] of Object.entries(requiredScopes)) {
    app.get(`/${name}`, requireKey({ scopes }), (request, response) =>
      response.json(handled(request.apiKey)),
    );
  }
  return listen(app);
};
const frameworks = {
  "Express 4": onExpress(express4),
  "Express 5": onExpress(express5),
  async Hono(latch: Latch) {
    const requireKey = await honoAuth(latch, longTimeout);
    const app = new Hono().use(requireKey()).onError((_, context) => context.text("", 500));
    for (const [name, scopes] of Object.entries(requiredScopes)) {
      app.get(`/${name}`, requireKey({ scopes }), (context) => Response.json(handled(context.var.apiKey)));
    }
    return listen(getRequestListener(app.fetch, { overrideGlobalObjects: false }));
  },
  async Fastify(latch: Latch) {
    const requireKey = await fastifyAuth(latch, longTimeout);
    const app = Fastify().addHook("onRequest", requireKey());
    // A slow hook, so that a refusal is still being sent when the authentication hook returns.
    app.addHook("onSend", () => setImmediate());
    for (const [name, scopes] of Object.entries(requiredScopes)) {
      app.get(`/${name}`, { onRequest: requireKey({ scopes }) }, async (request) => handled(request.apiKey));
    }
    await app.ready();
    return listen(app.routing);
  },
};
const handled = vi.fn((key) => key);

let deployment: ReturnType<typeof deploymentOn>;
let admin: Latch;
let hostUrl: string;
let natsPort: number;
beforeAll(async () => {
  const { url } = await startTestNats();
  deployment = deploymentOn(url);
  const server = await serve({
    nats: { servers: url },
    namespace: deployment.namespace,
    masterKey: deployment.masterKey,
  });
  cleanUp(server.stop);
  hostUrl = server.httpUrl;
  natsPort = Number(new URL(url).port);
  [admin] = await Promise.all([deployment.client(), deployment.js()]);
  await grant(deployment, "api", ["rateWindow.increment", "keyUsage.record"]);
});

const newKey = (fields = {}, options = {}) =>
  admin.apiKeys.create({ name: "ci", scopes: ["jobs:read"], ...fields }, options);
const bearer = (secret: string) => ({ Authorization: `Bearer ${secret}` });
const everywhere = { until: "everywhere" };
const challenge = 'Bearer realm="api"';
const invalid = [401, "unauthenticated", `${challenge}, error="invalid_token"`];
const insufficient = `${challenge}, error="insufficient_scope"`;

async function answerOf(url: string, headers = {}) {
  const response = await fetch(url, { headers });
  return {
    status: response.status,
    headers: Object.fromEntries(response.headers),
    body: await response.json(),
  };
}

describe.each([...Object.keys(frameworks), "/verify"])("%s", (name) => {
  let ask: (requirement: string, headers: object) => ReturnType<typeof answerOf>;
  beforeAll(async () => {
    const url = await frameworks[name]?.(await deployment.client({ caller: "api" }));
    const queryOf = (scopes) => new URLSearchParams({ tenant: "default", ...(scopes.length && { scopes }) });
    ask = (requirement, headers) =>
      answerOf(
        url ? `${url}/${requirement}` : `${hostUrl}/verify?${queryOf(requiredScopes[requirement])}`,
        headers,
      );
  });

  test.each([
    ["a bearer token", "read", bearer],
    ["the scheme in another case", "read", (secret) => ({ Authorization: `bEARER  ${secret}` })],
    ["X-API-Key", "read", (secret) => ({ "X-API-Key": secret })],
    ["X-API-Key beside a user's token", "read", (secret) => ({ "X-API-Key": secret, ...bearer("a.b.c") })],
    [
      "a bearer token beside an empty X-API-Key",
      "read",
      (secret) => ({ "X-API-Key": "", ...bearer(secret) }),
    ],
    ["a key with no scope where none is asked", "any", bearer, []],
    ["a key with both scopes", "both", bearer, requiredScopes.both],
    ["an admin key", "both", bearer, ["admin"]],
  ])(
    "accepts %s, immediately after the key is created",
    async (_, requirement, headersOf, scopes = ["jobs:read"]) => {
      const { id, secret } = await newKey({ scopes, owner: "ada" });
      const { status, body, headers } = await ask(requirement, headersOf(secret));
      expect([status, headers.ratelimit]).toEqual([200, undefined]);
      expect(body).toMatchObject({ id, tenant: "default", name: "ci", owner: "ada", scopes });
    },
  );

  const headersAfter = (invalidate, fields?: object) => async () => {
    const { id, secret } = await newKey(fields);
    await invalidate(id);
    return bearer(secret);
  };
  const validHeaders = headersAfter(() => {});

  test.each([
    ["no key", "read", () => ({}), [401, "unauthenticated", challenge]],
    ["another scheme", "read", () => ({ Authorization: "Basic YTpi" }), [401, "unauthenticated", challenge]],
    ["an unknown key", "read", () => bearer("lk_wrong"), invalid],
    ["a huge key", "read", () => bearer("é".repeat(5000)), invalid],
    [
      "a bad X-API-Key beside a good token",
      "read",
      async () => ({ ...(await validHeaders()), "X-API-Key": "x" }),
      invalid,
    ],
    ["a revoked key", "read", headersAfter((id) => admin.apiKeys.revoke(id, everywhere)), invalid],
    ["a disabled key", "read", headersAfter((id) => admin.apiKeys.disable(id, everywhere)), invalid],
    [
      "an expired key",
      "read",
      headersAfter((id) => admin.apiKeys.update(id, { expiresAt: 1 }, everywhere)),
      invalid,
    ],
    [
      "a frozen owner's key",
      "read",
      headersAfter(() => admin.subjects.freeze(name, everywhere), { owner: name }),
      invalid,
    ],
    [
      "another tenant's key",
      "both",
      async () => bearer((await newKey({}, { tenant: "other" })).secret),
      invalid,
    ],
    [
      "one scope of two",
      "both",
      validHeaders,
      [403, "forbidden", `${insufficient}, scope="jobs:read jobs:write"`],
    ],
    ["the lack of a scope that no header can hold", "odd", validHeaders, [403, "forbidden", insufficient]],
  ])("refuses %s", async (_, requirement, headersOf, expected) => {
    handled.mockClear();
    const { status, body, headers } = await ask(requirement, await headersOf());
    expect([status, body.error.code, headers["www-authenticate"]]).toEqual(expected);
    expect([body.ok, headers["content-type"]]).toEqual([false, expect.stringMatching(/^application\/json/)]);
    expect(handled).not.toHaveBeenCalled();
  });

  test("counts each request once, and reports the remaining quota and then Retry-After", async () => {
    const headers = bearer((await newKey({ rateLimitPerMinute: 2 })).secret);
    const answers = [await ask("read", headers), await ask("read", headers), await ask("read", headers)];
    expect(answers.map(({ status, headers }) => `${status} ${headers.ratelimit}`)).toEqual([
      expect.stringMatching(/^200 "key";r=1;t=\d+$/),
      expect.stringMatching(/^200 "key";r=0;t=\d+$/),
      `429 "key";r=0;t=${answers[2].headers["retry-after"]}`,
    ]);
    expect(Math.ceil(answers[2].headers["retry-after"] / 60)).toBe(1);
    for (const { headers } of answers) expect(headers["ratelimit-policy"]).toBe('"key";q=2;w=60');
    expect(answers[2].body.error.code).toBe("rate_limited");
  });

  test.each([2, 20])("a request that lacks a scope spends none of a limit of %d", async (limit) => {
    const headers = bearer((await newKey({ rateLimitPerMinute: limit })).secret);
    for (let i = 0; i <= limit; i++) {
      const refusal = await ask("both", headers);
      expect(refusal.status).toBe(403);
      if (name !== "/verify") expect(refusal.headers.ratelimit).toContain(`;r=${limit};`);
    }
    const statuses = [];
    for (let i = 0; i <= limit; i++) statuses.push((await ask("read", headers)).status);
    expect(statuses).toEqual([...Array(limit).fill(200), 429]);
  });

  test("serves most requests from leased quota", async () => {
    lowerLimit("quotaLeaseMs", 60_000);
    const { id, secret } = await newKey({ rateLimitPerMinute: 1000 });
    for (let left = 999; left >= 970; left--) {
      expect((await ask("read", bearer(secret))).headers.ratelimit).toContain(`;r=${left};`);
    }
    expect((await deployment.entriesOf("scratch")).filter(({ key }) => key === `api-key:${id}`)).toHaveLength(
      5,
    );
  });

  test("answers 503 while the follower is stale, and if the request cannot be counted", async () => {
    const headers = bearer((await newKey({ rateLimitPerMinute: 9 }, everywhere)).secret);
    const errorResponse = async () => {
      const answer = await ask("read", headers);
      return [answer.status, answer.body.error?.code, answer.headers["retry-after"]];
    };
    cleanUp(vi.restoreAllMocks);
    vi.spyOn(FollowerLease.prototype, "isHeld").mockReturnValue(false);
    expect(await errorResponse()).toEqual([503, "stale", "1"]);
    vi.restoreAllMocks();
    vi.spyOn(rateWindow, "mostKeys", "get").mockReturnValue(0);
    expect(await errorResponse()).toEqual([503, "unavailable", "1"]);
  });
});

test.each(Object.keys(frameworks))(
  "%s: a missing grant gives a 500, and never accepts the request",
  async (name) => {
    const url = await frameworks[name](await deployment.client({ caller: "stranger" }));
    const { secret } = await newKey({ rateLimitPerMinute: 9 });
    expect((await fetch(`${url}/read`, { headers: bearer(secret) })).status).toBe(500);
  },
);

test("a service that is cut off from NATS answers 503, until it is back", async () => {
  const proxy = await openProxy({ port: natsPort });
  cleanUp(proxy.close);
  const headers = bearer((await newKey()).secret);
  const requireKey = await honoAuth(await deployment.client({ servers: proxy.url }), { maxStalenessMs: 500 });
  const app = new Hono().get("/", requireKey(), (context) => context.text(""));
  const status = async () => (await app.request("/", { headers })).status;
  await expect.poll(status).toBe(200);
  proxy.blackhole();
  await expect.poll(status).toBe(503);
  proxy.heal();
  await expect.poll(status).toBe(200);
});

test("a request counts once across two apiKeyAuth calls, and the second can refund it", async () => {
  const latch = await deployment.client({ caller: "api" });
  const [outer, inner] = [await honoAuth(latch, longTimeout), await honoAuth(latch, longTimeout)];
  const app = new Hono().use(outer()).use("/write", inner({ scope: "jobs:write" }));
  app.get("*", inner(), (context) => context.text(""));
  const headers = bearer((await newKey({ rateLimitPerMinute: 1 })).secret);
  const statusOf = async (path: string) => (await app.request(path, { headers })).status;
  expect([await statusOf("/write"), await statusOf("/"), await statusOf("/")]).toEqual([403, 200, 429]);
});

test("the documented grants are enough to report a key's use", async () => {
  const [latch, { id, secret }] = [await deployment.client({ caller: "api" }), await newKey()];
  await answerOf(`${await frameworks.Hono(latch)}/read`, bearer(secret));
  await latch.close();
  expect((await admin.apiKeys.get(id)).lastUsedAt).toBeGreaterThan(0);
});

test("a misspelt option or scope requirement throws, and never grants access", async () => {
  await expect(expressAuth(admin, { tennant: "acme" })).rejects.toThrow(/unknown field "tennant"/);
  const requireKey = await honoAuth(admin, { tenant: "acme" });
  expect(() => requireKey({ scpoe: "a" })).toThrow(/unknown field "scpoe"/);
  for (const requirement of [
    "a",
    ["a"],
    { scopes: "a" },
    { scope: "" },
    { scope: undefined },
    { scopes: undefined },
  ]) {
    expect(() => requireKey(requirement)).toThrow(/requireKey/);
  }
  const app = new Hono().get("/", requireKey({ scope: "a", scopes: ["b"] }), (context) => context.text(""));
  const statusFor = async (scopes, tenant) =>
    (await app.request("/", { headers: bearer((await newKey({ scopes }, { tenant })).secret) })).status;
  const keys = [
    [["a", "b"], "acme"],
    [["a"], "acme"],
    [["b"], "acme"],
    [["a", "b"], "default"],
  ];
  expect(await Promise.all(keys.map((key) => statusFor(...key)))).toEqual([200, 403, 403, 401]);
});

describe("/verify", () => {
  test.each([
    ["", /tenant: missing/],
    ["?tenant=", /tenant/],
    ["?tenant=default&scopes=", /scopes/],
    ["?tenant=default&scope=a", /unknown field "scope"/],
    ["?tenant=default&tenant=other", /twice/],
  ])("refuses the query %j", async (query, message) => {
    const { status, body } = await answerOf(`${hostUrl}/verify${query}`, bearer((await newKey()).secret));
    expect([status, body.error.message]).toEqual([400, expect.stringMatching(message)]);
  });

  test.each(["HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"])(
    "judges a %s as it does a GET, because Envoy asks with the visitor's method",
    async (method) => {
      const { id, secret } = await newKey();
      const body = method === "HEAD" ? undefined : "{not JSON";
      const ask = (headers: object, query = "") =>
        fetch(`${hostUrl}/verify?tenant=default${query}`, { method, headers, body });
      const answers = [await ask(bearer(secret)), await ask({}), await ask(bearer(secret), "&scopes=other")];
      expect(answers.map(({ status }) => status)).toEqual([200, 401, 403]);
      expect(JSON.parse(answers[0].headers.get("Latchlog"))).toMatchObject({ id });
    },
  );

  test.each([
    [63, 200],
    [64, 431],
  ])("answers a valid key and a cookie of %i KiB with %i", async (kib, status) => {
    const headers = { ...bearer((await newKey()).secret), Cookie: "x".repeat(kib * 1024) };
    expect((await fetch(`${hostUrl}/verify?tenant=default`, { headers })).status).toBe(status);
  });

  test("describes the key in one header, escaping any special characters", async () => {
    const text = 'Zoë 🔑 "\\\r\nLatchlog: {}\x7f';
    const key = { name: text, owner: text, scopes: [text] };
    const { id, secret } = await newKey(key, { tenant: "größe" });
    const { headers, body } = await answerOf(`${hostUrl}/verify?tenant=*`, bearer(secret));
    expect(headers.latchlog).toMatch(/^[ -~]+$/);
    expect([JSON.parse(headers.latchlog), body]).toEqual(Array(2).fill({ id, tenant: "größe", ...key }));
  });

  test("starts no follower for a tenant that a request names", async () => {
    const headers = bearer((await newKey()).secret);
    const followers = async () => (await admin.status()).followers.length;
    await answerOf(`${hostUrl}/verify?tenant=default`, headers);
    const before = await followers();
    for (let i = 0; i < 20; i++) await answerOf(`${hostUrl}/verify?tenant=t${i}`, headers);
    expect([before > 0, (await followers()) <= before]).toEqual([true, true]);
  });
});
