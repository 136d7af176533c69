import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { jetstreamManager } from "@nats-io/jetstream";
import { expect, test, vi } from "vitest";
import { systemRuntime } from "../../src/engine/base/system-runtime.js";
import { connect } from "../../src/index.js";
import { logWarnings } from "../../src/server/log-warnings.js";
import { serve } from "../../src/server/serve.js";
import { checkLimits, checkVersion } from "../../src/tools/doctor/checks.js";
import { diagnose } from "../../src/tools/doctor/diagnose.js";
import { callCli } from "../support/cli.js";
import { lowerLimit } from "../support/limits.js";
import { startConfigured } from "../support/nats/configured.js";
import { cleanUp, connectTo, jetStreamWith, startTestCluster } from "../support/nats/servers.js";

const monitored = 'http: "127.0.0.1:-1"';
const mib = 1024 * 1024;

async function doctor(servers: string, ...args: string[]): Promise<string[]> {
  const { code, stdout, stderr } = await callCli(["doctor", "--json", "--servers", servers, ...args]);
  expect({ code, stderr }).toEqual({ code: 0, stderr: "" });
  return JSON.parse(stdout).warnings.map(({ check, message }) => `${check}: ${message}`);
}

async function served(servers: string, options = {}) {
  const logged: string[] = [];
  const record = ({ check = "log" }, message: string) => logged.push(`${check}: ${message}`);
  const server = await serve({
    nats: { servers },
    masterKey: randomBytes(32),
    layout: { regions: ["enam"] },
    queueBytes: mib,
    logger: { info() {}, warn: record, error: record },
    ...options,
  });
  cleanUp(server.stop);
  return { server, logged };
}

test("fsync that is not always, or not checkable, is a warning of both `doctor` and `serve`", async () => {
  const nats = await startConfigured(monitored);
  const monitorUrl = await nats.monitorUrl();
  expect(await doctor(nats.url, "--monitor-urls", monitorUrl)).toEqual([
    expect.stringMatching(/^fsync: NATS server \w+ does not fsync every write/),
    expect.stringContaining("has no deployment"),
  ]);
  const { logged } = await served(nats.url, { monitorUrls: [monitorUrl] });
  expect(logged).toEqual([expect.stringContaining("does not fsync")]);
  expect(await doctor(nats.url, "--monitor-urls", `${monitorUrl}/varz`)).toEqual(logged);
  expect(await doctor(nats.url)).toEqual([expect.stringMatching(/^fsync: cannot check/)]);
  const checked = await callCli(["doctor", "--check", "--servers", nats.url]);
  expect(checked).toMatchObject({ code: 1, stdout: expect.stringMatching(/^warning: fsync: /) });
});

test("a healthy server passes, but not with a skewed clock or on another server's monitoring port", async () => {
  const [nats, other] = await Promise.all(
    [1, 2].map(() => startConfigured(monitored, "sync_interval: always")),
  );
  const monitorUrl = await nats.monitorUrl();
  expect((await served(nats.url, { monitorUrls: [monitorUrl] })).logged).toEqual([]);
  const env = { LATCHLOG_SERVERS: nats.url, LATCHLOG_MONITOR_URLS: monitorUrl };
  expect(await callCli(["doctor", "--check"], { env })).toMatchObject({
    code: 0,
    stdout: "Every check has passed.\n",
  });
  expect(await doctor(nats.url, "--monitor-urls", await other.monitorUrl())).toEqual([
    expect.stringMatching(/^fsync: cannot check/),
  ]);

  const behind = Object.assign(Object.create(systemRuntime), {
    wallNow: () => Date.now() - 60_000,
    steadyNow: () => performance.now(),
  });
  const js = await jetStreamWith(nats.url, behind);
  expect(await diagnose(js, { monitorUrls: [new URL(monitorUrl)] })).toMatchObject([
    { check: "clock", message: expect.stringContaining("s behind NATS's") },
  ]);
});

test("a monitoring URL that gives no report is a warning, and a malformed one is an error", async () => {
  const nats = await startConfigured();
  const web = createServer((_, response) => response.end("x".repeat(2000))).listen(0, "127.0.0.1");
  cleanUp(() => web.close().closeAllConnections());
  await once(web, "listening");
  const check = async () =>
    (await doctor(nats.url, "--monitor-urls", `127.0.0.1:${web.address().port}`)).join();
  expect(await check()).toContain("is not that of a NATS monitoring port");
  lowerLimit("monitorReplyBytes", 1000);
  expect(await check()).toContain("over 1000 bytes");
  const { stderr } = await callCli(["doctor", "--servers", nats.url, "--monitor-urls", nats.url]);
  expect(stderr).toContain("invalid_option: monitor URL 1");
});

test("one replica on a cluster is a warning, as is this version of the server there", async () => {
  const { urls } = await startTestCluster();
  const { logged } = await served(urls[0], { replicas: 1 });
  const expected = [
    expect.stringMatching(/^replicas: the deployment has one replica on a NATS cluster/),
    expect.stringMatching(/^version: nats-server 2.14.0 .* upgrade to 2.14.5/),
  ];
  expect(logged).toEqual(expect.arrayContaining(expected));
  expect(await doctor(urls[1])).toEqual(expect.arrayContaining(expected));
});

test.each([
  ["2.11.9", false, 1],
  ["2.12.9", true, 2],
  ["2.12.10", false, 0],
  ["2.14.4", true, 1],
  ["2.14.5", true, 0],
  ["2.14.10", true, 0],
])("nats-server %s, clustered: %s, has %i known bugs", (version, isClustered, count) => {
  expect(checkVersion(version, isClustered)).toHaveLength(count);
});

test("the limits of the deployment's tier and of its streams count from 80%", () => {
  const tier = (streams: number) => ({
    streams,
    limits: { max_streams: 100, max_consumers: 10, max_storage: -1 },
  });
  const stream = (bytes: number, consumer_count: number) => ({
    config: { name: "S", num_replicas: 3, max_bytes: 100 * mib, max_consumers: -1 },
    state: { bytes: bytes * mib, consumer_count },
  });
  expect(checkLimits({ tiers: { R1: tier(100), R3: tier(79) } }, [stream(79, 7)])).toEqual([]);
  expect(checkLimits({ tiers: { R3: tier(80) } }, [stream(100, 8)]).map(({ message }) => message)).toEqual([
    "the NATS account's number of streams is near its limit, at 80 of 100; raise `max_streams`",
    "the size of S has reached its limit, at 100 MiB of 100 MiB; raise `max_bytes`",
    "the number of consumers on S is near its limit, at 8 of 10; raise `max_consumers`",
  ]);
});

test.each([
  ["max_file", "accounts { A { jetstream { max_file: 80MB }, users: [{ user: a }] } }\nno_auth_user: a", ""],
  ["max_file_store", "", "max_file_store: 80MB"],
])("a store that reaches %s is named as full until there is space", async (setting, accounts, jetstream) => {
  const nats = await startConfigured(`${monitored}\n${accounts}`, jetstream);
  const { server, logged } = await served(nats.url);
  const neighbour = await connectTo(nats.url);
  const { streams } = await jetstreamManager(neighbour);
  await streams.add({ name: "other", subjects: ["other"] });
  const isStored = async (bytes: number) =>
    !(await neighbour.request("other", Buffer.alloc(bytes), { timeout: 30_000 })).json().error;
  for (const bytes of [mib, 16_384, 256, 0]) while (await isStored(bytes));
  const latch = await connect({ servers: nats.url, lane: "direct", timeoutMs: 60_000 });
  cleanUp(() => latch.close());
  const frozen = latch.subjects.freeze("ada");

  const full = new RegExp(`the NATS store is full; raise the \\w+'s \`${setting}\``);
  await expect.poll(server.trouble).toMatch(full);
  expect(await (await fetch(`${server.httpUrl}/health`)).text()).toMatch(full);
  expect(logged).toContainEqual(expect.stringMatching(full));
  expect(await doctor(nats.url, "--monitor-urls", await nats.monitorUrl())).toEqual(
    expect.arrayContaining([
      expect.stringMatching(`^limits: the .*store .* of 80 MiB; raise \`${setting}\``),
      expect.stringMatching(full),
    ]),
  );
  await streams.delete("other");
  await frozen;
  await expect.poll(server.trouble).toBeUndefined();
});

test("`serve` logs a warning when it appears, and not again while it lasts", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  cleanUp(() => vi.useRealTimers());
  const warning = (about: string, message: string) => ({ check: "limits", about, message });
  const rounds = [
    [warning("a", "80%")],
    [warning("a", "85%"), warning("b", "90%")],
    [],
    [warning("a", "81%")],
  ];
  const warn = vi.fn();
  cleanUp(await logWarnings(async () => rounds.shift(), { warn }));
  await vi.advanceTimersByTimeAsync(15 * 60_000);
  expect(warn.mock.calls.map(([, message]) => message)).toEqual(["80%", "90%", "81%"]);
});
