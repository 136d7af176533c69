import { once } from "node:events";
import { connect } from "node:net";
import { text } from "node:stream/consumers";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { z } from "zod";
import { LatchlogError } from "../../../src/engine/base/errors.js";
import { createApp } from "../../../src/server/http/app.js";
import { startHttp } from "../../../src/server/http/listen.js";
import { describeRoutes } from "../../../src/server/http/openapi.js";
import { bytes, flag, passThrough, RetryLater, route } from "../../../src/server/http/route.js";
import { serverLimits } from "../../../src/server/limits.js";
import { lowerLimit } from "../../support/limits.js";

const routes = [
  route({
    method: "PUT",
    path: "/things/:id",
    summary: "Put a thing",
    access: "admin",
    params: z.object({ id: z.string().max(8) }),
    query: z.object({ dryRun: flag.default(false) }),
    body: z.strictObject({ name: z.string() }),
    returns: z.object({ id: z.string(), name: z.string(), dryRun: z.boolean() }),
    handle: async ({ params, query, body }) => ({ ...params, ...query, ...body, secret: "not for you" }),
  }),
  route({
    method: "POST",
    path: "/echo",
    summary: "Echo",
    access: { bearer: "a ticket" },
    headers: { "Last-Event-ID": "Where to resume" },
    body: bytes,
    bodyBytes: 4,
    returns: "text/plain",
    handle: async ({ bearer, body }) => `${bearer} ${body.join()}`,
  }),
  route({
    method: "POST",
    path: "/fail",
    summary: "Fail",
    access: "public",
    body: passThrough(z.object({ afterMs: z.int() })),
    returns: z.object({}),
    async handle({ body }) {
      throw body.afterMs
        ? new RetryLater("rate_limited", "slow down", body.afterMs)
        : new Error("inner cause");
    },
  }),
  route({
    method: "GET",
    path: "/headers",
    summary: "Set headers",
    access: "public",
    query: z.object({ refuse: flag.default(false) }),
    responseHeaders: { "Cache-Control": "How long to keep it" },
    returns: "text/plain",
    async handle({ query, setHeader }) {
      setHeader("Cache-Control", "max-age=60");
      if (!query.refuse) return "kept";
      setHeader("WWW-Authenticate", 'Bearer error="invalid_token"');
      throw new LatchlogError("unauthenticated", "no");
    },
  }),
];
const logger = { error: vi.fn() };
const app = createApp(routes, { adminToken: "token", logger });
const call = (method, path, body, bearer = "token", to = app) =>
  to.request(path, { method, body, duplex: "half", headers: { authorization: `bearer ${bearer}` } });
const thing = '{"name": "a"}';

test("a route gets what its schemas parsed, and answers only with the fields that it declares", async () => {
  const response = await call("PUT", "/things/a%2Fb?dryRun", thing);
  expect(await response.json()).toEqual({ id: "a/b", name: "a", dryRun: true });
  expect(response.headers.get("Cache-Control")).toBe("no-store");
  expect(await (await call("POST", "/echo", Uint8Array.of(0, 255), "t-1")).text()).toBe("t-1 0,255");
});

test("a handler's headers replace the defaults, on a success and on a failure", async () => {
  expect((await call("GET", "/headers")).headers.get("Cache-Control")).toBe("max-age=60");
  const { status, headers } = await call("GET", "/headers?refuse");
  expect([status, headers.get("WWW-Authenticate")]).toEqual([401, 'Bearer error="invalid_token"']);
  expect((await call("PUT", "/things/a", thing, "wrong")).headers.get("WWW-Authenticate")).toBe("Bearer");
  expect(describeRoutes(routes, "1").paths["/headers"].get.responses[200].headers).toMatchObject({
    "Cache-Control": { description: "How long to keep it" },
  });
});

const endless = () => new ReadableStream({ pull: (body) => body.enqueue(new Uint8Array(1024)) });

test.each([
  [["PUT", "/things/a", thing, "toke"], 401, "unauthenticated", /admin token/],
  [["PUT", "/things/a", endless(), "wrong"], 401, "unauthenticated", /admin token/],
  [["POST", "/echo", "a", ""], 401, "unauthenticated", /a ticket/],
  [["PUT", "/things/far-too-long", thing], 400, "invalid_request", /^path\.id/],
  [["PUT", "/things/a?dryrun=1", thing], 400, "invalid_request", /unknown field "dryrun"/],
  [["PUT", "/things/a?__proto__=1", thing], 400, "invalid_request", /__proto__/],
  [["PUT", "/things/a?dryRun=1&dryRun=0", thing], 400, "invalid_request", /twice/],
  [["PUT", "/things/a?dryRun=maybe", thing], 400, "invalid_request", /true or false/],
  [["PUT", "/things/a", ""], 400, "invalid_json", /empty/],
  [["PUT", "/things/a", '{"name": 1}'], 400, "invalid_input", /^body\.name/],
  [["PUT", "/things/a", endless()], 413, "too_large", new RegExp(`${serverLimits.httpBodyBytes}`)],
  [["POST", "/echo", "12345"], 413, "too_large", /over 4 bytes/],
  [["GET", "/things/a"], 405, "method_not_allowed", /PUT/],
  [["GET", "/nothing"], 404, "not_found", /route/],
  [["POST", "/fail", '{"afterMs": 1}'], 429, "rate_limited", /slow down/],
  [["POST", "/fail", "{}"], 500, "internal", /^(?!.*inner)/],
])("failure %# has the standard error body", async (request, status, code, message) => {
  const response = await call(...request);
  expect([response.status, await response.json()]).toEqual([
    status,
    {
      ok: false,
      error: { code, message: expect.stringMatching(message) },
      requestId: response.headers.get("Request-Id"),
    },
  ]);
});

test("over a socket, a body with no Content-Length is read, up to the size limit", async () => {
  const { url, close } = await startHttp("127.0.0.1", 0, app.fetch);
  onTestFinished(close);
  const overSocket = { request: (path, init) => fetch(`${url}${path}`, init) };
  const echo = (text: string) => call("POST", "/echo", new Blob([text]).stream(), "t-1", overSocket);
  expect(await (await echo("ab")).text()).toBe("t-1 97,98");
  expect((await echo("abcde")).status).toBe(413);
});

test("a caller that disconnects while sending its body is not logged as a server error", async () => {
  logger.error.mockClear();
  const broken = new ReadableStream({ pull: (body) => body.error(new Error("aborted")) });
  expect((await call("POST", "/echo", broken)).status).toBe(400);
  expect(logger.error).not.toHaveBeenCalled();
});

test("an HTTP/1.0 request needs no Host", async () => {
  const { url, close } = await startHttp("127.0.0.1", 0, app.fetch);
  onTestFinished(close);
  const socket = connect(Number(new URL(url).port), "127.0.0.1");
  socket.write("POST /echo HTTP/1.0\r\nAuthorization: Bearer a\r\n\r\n");
  expect(await text(socket)).toMatch(/^HTTP\/1.1 200/);
});

test("connections beyond the limit are closed, with one warning, and the others keep working", async () => {
  lowerLimit("httpConnections", 2);
  const warn = vi.fn();
  const { url, close } = await startHttp("127.0.0.1", 0, app.fetch, { warn });
  onTestFinished(close);
  const open = () => connect(Number(new URL(url).port), "127.0.0.1");
  async function statusOn(socket) {
    socket.write("GET /nothing HTTP/1.1\r\nHost: a\r\n\r\n");
    return String(await once(socket, "data")).split(" ")[1];
  }
  const [kept, leaving] = [open(), open()];
  expect([await statusOn(kept), await statusOn(leaving)]).toEqual(["404", "404"]);

  expect([await text(open()), await text(open())]).toEqual(["", ""]);
  expect(warn.mock.calls).toEqual([[{ limit: 2 }, expect.stringContaining("too many HTTP connections")]]);
  expect(await statusOn(kept)).toBe("404");
  leaving.destroy();
  await expect.poll(async () => (await fetch(`${url}/headers`)).text()).toBe("kept");
});

test("Retry-After is rounded up, and an internal error's cause is logged with the request ID", async () => {
  expect((await call("POST", "/fail", '{"afterMs": 1001}')).headers.get("Retry-After")).toBe("2");
  const { requestId } = await (await call("POST", "/fail", "{}")).json();
  expect(logger.error).toHaveBeenLastCalledWith({ requestId, cause: "inner cause" }, expect.any(String));
});

test.each([undefined, ""])("with the admin token %j, nobody is admin", async (adminToken) => {
  const closed = createApp(routes, { adminToken, logger });
  for (const bearer of ["", "undefined"]) {
    expect((await call("PUT", "/things/a", thing, bearer, closed)).status).toBe(401);
  }
});

describe("the OpenAPI document", () => {
  const { paths } = describeRoutes(routes, "1.2.3");

  test("has each parameter, body and answer", () => {
    expect(paths["/things/{id}"].put).toMatchObject({
      security: [{ adminToken: [] }],
      parameters: [
        { name: "id", in: "path", required: true, schema: { maxLength: 8 } },
        { name: "dryRun", in: "query", required: false },
      ],
      requestBody: { content: { "application/json": { schema: { required: ["name"] } } } },
      responses: {
        200: { content: { "application/json": { schema: { required: ["id", "name", "dryRun"] } } } },
      },
    });
    expect(paths["/echo"].post).toMatchObject({
      parameters: [{ name: "Last-Event-ID", in: "header" }],
      requestBody: { content: { "application/octet-stream": {} } },
      responses: { 200: { content: { "text/plain": {} } } },
    });
  });

  test("describes a body that an actor checks", () => {
    expect(paths["/fail"].post.requestBody.content["application/json"].schema.required).toEqual(["afterMs"]);
  });
});
