import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { createServer } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { FollowerLease } from "../../src/engine/follower/follower-lease.js";
import { connect, type Latch } from "../../src/index.js";
import { serve } from "../../src/server/index.js";
import { signingLimits } from "../../src/signing/limits.js";
import { listen } from "../adapters/web.js";
import { root } from "../support/cli.js";
import { cleanUp, tempFolder } from "../support/nats/servers.js";
import { openProxy } from "../support/nats/tcp-proxy.js";

const guide = readFileSync(join(root, "docs/guides/build/middleware.md"), "utf8");

/** The guide's blocks in one language. The first is a proxy's configuration, and the last is its CORS recipe. */
const blocksIn = (language: string) =>
  Array.from(guide.matchAll(new RegExp(`^\`\`\`${language}\\n(.*?)^\`\`\``, "gms")), ([, block]) => block);

/** Each function adds the CORS recipe to the configuration, where the guide says that it goes. */
const withRecipe = {
  nginx: (block: string, recipe: string) => block.replace("server {\n", (start) => start + recipe),
  caddyfile: (block: string, recipe: string) => block.replace("route {\n", (start) => start + recipe),
  yaml: (block: string, recipe: string) =>
    block
      .replace("[latchlog]", "[cors, latchlog]")
      .replace("  middlewares:\n", (start) => start + recipe.replace(/^(?=.)/gm, "    ")),
};

/**
 * Each function writes the guide's block to a configuration that confines the proxy to one folder and to
 * loopback.
 */
const proxies = {
  nginx(folder: string, block: string) {
    const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
      (kind) => `${kind}_temp_path ${kind};`,
    );
    const main = "daemon off; master_process off; pid nginx.pid; events {}";
    const serverBlock = block.replace("listen ", "listen 127.0.0.1:");
    writeFileSync(
      join(folder, "nginx.conf"),
      `${main} http { access_log off; ${paths.join(" ")} ${serverBlock} }`,
    );
    return ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"];
  },
  caddyfile(folder: string, block: string) {
    writeFileSync(join(folder, "Caddyfile"), `{\n\tadmin off\n\tdefault_bind 127.0.0.1\n}\n${block}`);
    return ["caddy", "run", "--config", join(folder, "Caddyfile")];
  },
  yaml(folder: string, block: string, port: number) {
    writeFileSync(join(folder, "routes.yaml"), block);
    const settings = {
      global: { checkNewVersion: false, sendAnonymousUsage: false },
      entryPoints: { web: { address: `127.0.0.1:${port}` } },
      providers: { file: { filename: join(folder, "routes.yaml"), watch: false } },
    };
    writeFileSync(join(folder, "traefik.yaml"), JSON.stringify(settings));
    return ["traefik", `--configFile=${join(folder, "traefik.yaml")}`];
  },
};

let latch: Latch;
let hostPort: number;
let servicePort: string;
const served = vi.fn();
beforeAll(async () => {
  const dataDir = tempFolder();
  const server = await serve({ dataDir });
  cleanUp(server.stop);
  hostPort = Number(new URL(server.httpUrl).port);
  latch = await connect({ dataDir });
  cleanUp(() => latch.close());
  const service = await listen(
    async (request, response) => {
      const { method, url, headersDistinct } = request;
      const keys = headersDistinct.latchlog?.map((value) => JSON.parse(value));
      served();
      response.end(JSON.stringify({ method, url, keys, body: await text(request) }));
    },
    { maxHeaderSize: 1024 * 1024 },
  );
  servicePort = new URL(service).port;
});

async function freePort(): Promise<number> {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/** Runs the guide's configuration with this test's ports, and gives a way to visit it. */
async function start(language: string, verifyPort: number, edit = (block: string) => block) {
  const [folder, port] = [tempFolder(), await freePort()];
  const ports = { 8080: port, 4280: verifyPort, 3000: servicePort };
  const [block] = blocksIn(language);
  const [program, ...args] = proxies[language](
    folder,
    edit(block).replace(/8080|4280|3000/g, (defaultPort) => ports[defaultPort]),
    port,
  );
  const env = { PATH: `${process.env.PATH}:/usr/sbin`, HOME: folder };
  const child = spawn(program, args, { env, stdio: ["ignore", "pipe", "pipe"] });
  const ended = Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]).then(
    ([output, errors]) => `${program} ended: ${output}${errors}`,
    () => `${program} is not on PATH. Debian has nginx and caddy, and conda-forge has traefik`,
  );
  cleanUp(() => child.kill("SIGKILL") && ended);
  async function visit(headers = {}, path = "/jobs", method = "GET", body = undefined) {
    const sent = request({ host: "127.0.0.1", port, path, method, headers, agent: false }).end(body);
    const [response] = await once(sent, "response");
    return { status: response.statusCode, headers: response.headers, body: await text(response) };
  }
  // Traefik listens before it has read its routes.
  const routed = async () => expect((await visit()).status).not.toBe(404);
  const first = await Promise.race([ended, vi.waitFor(routed, { timeout: 45_000, interval: 20 })]);
  if (typeof first === "string") throw new Error(first);
  return visit;
}

async function newKey(fields = {}, tenant = "default") {
  const { id, secret } = await latch.apiKeys.create(
    { name: "ci", scopes: ["jobs:read"], ...fields },
    { tenant },
  );
  return { id, secret, headers: { Authorization: `Bearer ${secret}` } };
}

describe.each([
  { name: "nginx", language: "nginx", withNoHost: 503 },
  { name: "Caddy", language: "caddyfile", withNoHost: 502 },
  { name: "Traefik", language: "yaml", withNoHost: 500 },
])("behind $name, configured as in the guide", ({ language, withNoHost }) => {
  const isNginx = language === "nginx";
  let visit: Awaited<ReturnType<typeof start>>;
  let hostProxy: Awaited<ReturnType<typeof openProxy>>;
  beforeAll(async () => {
    hostProxy = await openProxy({ port: hostPort });
    cleanUp(hostProxy.close);
    visit = await start(language, hostProxy.port);
  });

  test.each(["GET", "POST", "DELETE"])(
    "a %s reaches the service intact, with the verified key in place of a forged header",
    async (method) => {
      const name = 'Zoë "$host" {env.HOME} \r\nLatchlog: {}';
      const scopes = ["jobs:read", ...Array.from({ length: 255 }, (_, i) => `another-long-scope:${i}`)];
      const { id, secret } = await newKey({ name, scopes });
      const headers = { "X-API-Key": secret, Latchlog: ['{"id": "forged"}', '{"id": "again"}'] };
      const [url, body] = ["/jobs?page=2&tenant=other", method === "POST" ? "x".repeat(200_000) : ""];
      const answer = await visit(headers, url, method, body);
      expect(JSON.parse(answer.body)).toEqual({
        method,
        url,
        body,
        keys: [{ id, tenant: "default", name, scopes }],
      });
    },
  );

  test.each([{ Connection: "close, Latchlog" }, { Connection: "Upgrade", Upgrade: "websocket" }])(
    "the service learns the key in spite of %j",
    async (hopByHop) => {
      const { id, headers } = await newKey();
      expect(JSON.parse((await visit({ ...headers, ...hopByHop })).body).keys).toMatchObject([{ id }]);
    },
  );

  test.each([17, isNginx ? 28 : 60])("a valid key passes with %i KB of other headers", async (kb) => {
    const { id, headers } = await newKey();
    const others = Object.fromEntries(Array.from({ length: kb }, (_, i) => [`X-${i}`, "x".repeat(1000)]));
    const answer = await visit({ ...others, ...headers });
    expect(answer.status).toBe(200);
    expect(JSON.parse(answer.body).keys).toMatchObject([{ id }]);
  });

  test.each(["s", "鍵"])("the service gets every scope of the largest key, written in %s", async (letter) => {
    const longest = (start: string) => start.padEnd(signingLimits.nameChars, letter);
    const others = Array.from({ length: signingLimits.listItems - 1 }, (_, i) => longest(`${i}`));
    const key = { name: longest(""), owner: longest(""), scopes: ["jobs:read", ...others] };
    const answer = await visit((await newKey(key)).headers);
    expect(answer.status).toBe(200);
    expect(JSON.parse(answer.body).keys).toMatchObject([key]);
  });

  test("with the CORS recipe, the proxy answers preflights, and a page can read every other answer", async () => {
    const recipe = blocksIn(language).at(-1);
    const browse = await start(language, hostPort, (block) => withRecipe[language](block, recipe));
    const Origin = "https://app.example.com";
    const preflight = {
      Origin,
      "Access-Control-Request-Method": "DELETE",
      "Access-Control-Request-Headers": "authorization",
    };
    served.mockClear();
    expect((await visit(preflight, "/jobs", "OPTIONS")).status).toBe(401);
    expect(await browse(preflight, "/jobs", "OPTIONS")).toMatchObject({
      status: expect.toBeOneOf([200, 204]),
      headers: {
        "access-control-allow-origin": Origin,
        "access-control-allow-methods": expect.stringContaining("DELETE"),
        "access-control-allow-headers": expect.stringMatching(/Authorization, ?X-API-Key/),
      },
    });
    expect((await browse(preflight, "/jobs", "DELETE")).status).toBe(401);
    await browse({ Latchlog: "{}" }, "/jobs", "OPTIONS");
    expect(served).not.toHaveBeenCalled();

    const { headers } = await newKey({ rateLimitPerMinute: 1 });
    for (const [status, key] of [
      [200, headers],
      [429, headers],
      [401, {}],
    ] as const) {
      expect(await browse({ Origin, ...key })).toMatchObject({
        status,
        headers: {
          "access-control-allow-origin": Origin,
          "access-control-expose-headers": expect.stringContaining("Retry-After"),
        },
      });
    }
  });

  test("a client's query or headers cannot choose the tenant or the scopes", async () => {
    const [weak, foreign] = [await newKey({ scopes: ["other"] }), await newKey({}, "other")];
    served.mockClear();
    for (const query of ["", "?scopes=other", "?tenant=*", "?tenant=other&scopes=jobs:read", "%3Ftenant=*"]) {
      const forged = { "X-Forwarded-Uri": `/verify${query}`, "X-Original-URI": `/verify${query}` };
      const statusFor = async ({ headers }) =>
        (await visit({ ...headers, ...forged }, `/verify${query}`)).status;
      expect([await statusFor(weak), await statusFor(foreign)]).toEqual([403, 401]);
    }
    expect((await visit(weak.headers, "/_verify")).status).toBe(isNginx ? 404 : 403);
    expect(served).not.toHaveBeenCalled();
  });

  test("no key and a revoked key are 401, with the challenge", async () => {
    const { id, headers } = await newKey();
    expect((await visit(headers, "/jobs", "HEAD")).status).toBe(200);
    await latch.apiKeys.revoke(id, { until: "everywhere" });
    expect([await visit({ Latchlog: "{}" }), await visit(headers)]).toMatchObject([
      { status: 401, headers: { "www-authenticate": 'Bearer realm="api"' } },
      { status: 401, headers: { "www-authenticate": 'Bearer realm="api", error="invalid_token"' } },
    ]);
  });

  test("an exhausted rate limit gives a 429 with Retry-After", async () => {
    const { headers } = await newKey({ rateLimitPerMinute: 1 });
    const [first, second] = [await visit(headers), await visit(headers, "/jobs", "POST", "body")];
    expect([first.status, first.headers.ratelimit?.split(";")[1]]).toEqual([
      200,
      isNginx ? "r=0" : undefined,
    ]);
    expect(second).toMatchObject({
      status: 429,
      headers: {
        ratelimit: `"key";r=0;t=${second.headers["retry-after"]}`,
        "ratelimit-policy": '"key";q=1;w=60',
      },
    });
  });

  test("a configuration with no query fails even for a valid key", async () => {
    const misconfigured = await start(language, hostPort, (block) => block.replace(/\?tenant=[^;\n]*/, ""));
    expect((await misconfigured((await newKey()).headers)).status).toBe(isNginx ? 500 : 400);
  });

  test("a stale host gives a 503, and no request passes when there is no host", async () => {
    const { headers } = await newKey();
    served.mockClear();
    cleanUp(vi.restoreAllMocks);
    vi.spyOn(FollowerLease.prototype, "isHeld").mockReturnValue(false);
    expect(await visit(headers)).toMatchObject({ status: 503, headers: { "retry-after": "1" } });
    await hostProxy.close();
    expect((await visit(headers)).status).toBe(withNoHost);
    expect(served).not.toHaveBeenCalled();
  });
});
