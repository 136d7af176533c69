import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { resolveSettings } from "../../../src/engine/client/options.js";
import { connectNats } from "../../../src/engine/nats/connection/connect.js";
import { JetStream } from "../../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../../src/engine/nats/subject-names.js";
import { defaultReplicas } from "../../../src/engine/provision/replicas.js";
import { connect } from "../../../src/index.js";
import { expectServed } from "../../infra/secured.js";
import { callCli, serveCli } from "../../support/cli.js";
import { startConfigured } from "../../support/nats/configured.js";
import { cleanUp, connectTo, startTestCluster, tempFolder } from "../../support/nats/servers.js";
import { openProxy } from "../../support/nats/tcp-proxy.js";

const token = "s3cret/token";
const tokenLogin = `authorization { token: "${token}" }`;
const webSocket = 'websocket { listen: "127.0.0.1:-1", no_tls: true }';
const leafPort = 'leafnodes { listen: "127.0.0.1:-1" }';
const leafOf = (port: number) => `leafnodes { remotes: [{ url: "nats://127.0.0.1:${port}" }] }`;

async function open(options) {
  const nats = await connectNats(options, { name: "test" });
  cleanUp(() => nats.close());
  return nats;
}

test("a token comes from an option or a URL, and a wrong one is refused without being shown", async () => {
  const { url, port } = await startConfigured(tokenLogin);
  await expectServed(
    { servers: url, token },
    { servers: `nats://${encodeURIComponent(token)}@127.0.0.1:${port}` },
  );
  for (const options of [{ servers: url, token: "wr0ng" }, { servers: `wr0ng%@127.0.0.1:${port}` }]) {
    const error = await connect(options).catch((thrown) => thrown);
    expect(error.code).toBe("unauthenticated");
    expect(error.message).not.toContain("wr0ng");
  }
  const { nats } = resolveSettings({ servers: url, token }, { LATCHLOG_PASSWORD: "other" });
  expect(nats).toMatchObject({ token, password: undefined });
});

describe("WebSocket", () => {
  test("each connection of a process reconnects over its own transport", async () => {
    const { port, ports } = await startConfigured(webSocket, false);
    const [tcp, ws] = await Promise.all([openProxy({ port }), openProxy({ port: ports.websocket })]);
    cleanUp(() => Promise.all([tcp.close(), ws.close()]));
    const connections = [
      await connectTo(tcp.url, { reconnectTimeWait: 10 }),
      await open({ servers: `${ws.url.replace("nats", "ws")}/behind/a/proxy` }),
      await open({ servers: tcp.url }),
    ];
    const lastId = Math.max(...connections.map(({ info }) => info.client_id));
    tcp.cut();
    ws.cut();
    for (const nats of connections) await expect.poll(() => nats.info?.client_id).toBeGreaterThan(lastId);

    const [, overWebSocket, overTcp] = connections;
    overTcp.subscribe("echo", { callback: (_, message) => void message.respond(message.data) });
    await overTcp.flush();
    const largest = randomBytes(1024 * 1024);
    const reply = await overWebSocket.request("echo", largest, { timeout: 30_000 });
    expect(largest.equals(reply.data)).toBe(true);
  });

  test("a URL with the wrong port is explained", async () => {
    const { port } = await startConfigured("", false);
    await expect(open({ servers: `ws://127.0.0.1:${port}` })).rejects.toThrow(/`websocket` settings/);
  });
});

test.each([
  [{ servers: "ws://127.0.0.1:1,nats://127.0.0.1:1" }, "every URL is a WebSocket URL, or none"],
  [{ servers: "ws://127.0.0.1:1,wss://127.0.0.1:1" }, "use wss://"],
  [{ servers: "ws://127.0.0.1:1", tlsFirst: true }, "use wss://"],
  [{ servers: "127.0.0.1:1", jetstreamDomain: "$JS.hub.API" }, "JetStream domain"],
])("%j is refused before any connection is made", async (options, message) => {
  await expect(connect(options)).rejects.toMatchObject({
    code: "invalid_option",
    message: expect.stringContaining(message),
  });
});

test("LATCHLOG_TLS_FIRST is a boolean", () => {
  const read = (value: string) =>
    resolveSettings({ servers: "n" }, { LATCHLOG_TLS_FIRST: value }).nats.tlsFirst;
  expect(["1", "true", "0", "FALSE", ""].map(read)).toEqual([true, true, false, false, undefined]);
  expect(() => read("ture")).toThrow(/LATCHLOG_TLS_FIRST/);
});

describe("a JetStream domain behind a leaf node", () => {
  test("`serve`, its child processes and the command line reach it over WebSocket with a token", async () => {
    const hub = await startConfigured(leafPort, "domain: hub");
    const leaf = await startConfigured([leafOf(hub.ports.leafnode), webSocket, tokenLogin].join("\n"), false);
    const servers = `ws://127.0.0.1:${leaf.ports.websocket}`;
    const secrets = {
      LATCHLOG_MASTER_KEY: randomBytes(32).toString("base64"),
      LATCHLOG_ADMIN_TOKEN: "a".repeat(32),
    };
    const index = join(tempFolder(), "index");
    const { info, output } = await serveCli(
      ["--nats", servers, "--jetstream-domain", "hub", "--regions", "enam", "--audit-index", index],
      { env: { ...secrets, LATCHLOG_TOKEN: token } },
    );
    const env = { LATCHLOG_SERVERS: servers, LATCHLOG_TOKEN: token, LATCHLOG_JETSTREAM_DOMAIN: "hub" };
    const run = async (...args: string[]) => {
      const { code, stdout, stderr } = await callCli([...args, "--json"], { env });
      expect(code, stderr).toBe(0);
      return stdout;
    };
    await run("send", "subject.freeze", "ada", "--until", "everywhere");
    await run("backup", join(tempFolder(), "backup"));
    // The audit index and the console's verification each run in a child process.
    await expect.poll(() => run("audit", "query")).toContain("subject.freeze");
    const verification = (method: string) =>
      fetch(`${info.httpUrl}/console/api/verification`, {
        method,
        headers: { authorization: `Bearer ${secrets.LATCHLOG_ADMIN_TOKEN}` },
      }).then((response) => response.json());
    await verification("POST");
    await expect.poll(() => verification("GET")).toMatchObject({ state: "sound" });

    expect(output.stderr).toContain("cannot check that NATS has `sync_interval: always`");
    expect(JSON.stringify(output)).not.toContain(token);
    const mistyped = await callCli(["status", "--jetstream-domain", "hbu"], { env });
    expect(mistyped.stderr).toContain('in the JetStream domain "hbu": nothing is listening');
  });

  test("a new deployment gets three replicas on a clustered hub, and one in the leaf node's own domain", async () => {
    let hubPort: number;
    const onLog = (line: string) => {
      hubPort ||= Number(/leafnode connections on .*:(\d+)$/.exec(line)?.[1]);
    };
    // This `jetstream` block replaces the helper's own, so it needs a store too.
    await startTestCluster(() => ({
      extraConfig: `${leafPort}\njetstream { domain: hub, store_dir: "${tempFolder()}" }`,
      onLog,
    }));
    const { url } = await startConfigured(leafOf(hubPort), "domain: edge");
    const replicasIn = async (jetstreamDomain: string) => {
      const js = await JetStream.connect({ servers: url, jetstreamDomain }, new SubjectNames());
      cleanUp(() => js.nats.close());
      return defaultReplicas(js, {});
    };
    expect([await replicasIn("hub"), await replicasIn("edge")]).toEqual([3, 1]);
  });
});
