import { randomBytes } from "node:crypto";
import { createConnection } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { headers } from "@nats-io/transport-node";
import { beforeAll, describe, expect, test } from "vitest";
import { readBlob, writeBlob } from "../../src/engine/log/blobs.js";
import { readDeployment } from "../../src/engine/log/deployment.js";
import { PartitionLog } from "../../src/engine/log/partition-log.js";
import { JetStream } from "../../src/engine/nats/jetstream.js";
import { SubjectNames } from "../../src/engine/nats/subject-names.js";
import { partitionsOf } from "../../src/engine/routing/layout.js";
import {
  apiKeyIndex,
  connect,
  dpopJti,
  grants,
  type Latch,
  session,
  sharding,
  version,
} from "../../src/index.js";
import { grantIndex } from "../../src/projections/system/grant-index.js";
import { startHost } from "../../src/server/host.js";
import { backUp } from "../../src/tools/backup/index.js";
import { cleanUp, connectTo, tempFolder } from "../support/nats/servers.js";
import { natsFolder, passwordOf, startSecured } from "./secured.js";

const accessLog = "latchlog_log_1_access_enam";
const controlLog = "latchlog_log_1_control_enam";
const next = { actor: "version", command: "next", data: {} };

let urls: string[];
const serverLog: string[] = [];
/** A connection with the hosts' login. */
let hostConnection: JetStream;
let admin: Latch;
let gateway: Latch;
let worker: Latch;

const loginOf = (user: string, node = 0) => ({
  servers: urls[node],
  user,
  password: passwordOf(user),
  ignoreClusterUpdates: true,
});

async function clientOf(caller: string, node: number, more = {}) {
  const latch = await connect({ ...loginOf(caller, node), caller, ...more });
  cleanUp(() => latch.close());
  return latch;
}

const plain = (user: string, node = 1) => connectTo(urls[node], { user, pass: passwordOf(user) });

function headersOf(values: Record<string, string>) {
  const all = headers();
  for (const [name, value] of Object.entries(values)) all.set(name, value);
  return all;
}

/** The messages in each stream that only hosts may change. */
async function protectedStreams() {
  const streams = await hostConnection.manager.streams.list().next();
  const kept = streams.filter(({ config }) => /_(log|meta|key|base|snap)(_|$)/.test(config.name));
  return Object.fromEntries(kept.map(({ config, state }) => [config.name, [state.messages, state.last_seq]]));
}

/**
 * Records the messages that reach the log's account on a subject. Pass a wildcard, as the streams'
 * subscriptions do.
 */
async function watch(subject: string) {
  const seen: string[] = [];
  const subscription = hostConnection.nats.subscribe(subject, {
    callback: (_, message) => void seen.push(message.subject),
  });
  cleanUp(() => subscription.unsubscribe());
  await hostConnection.nats.flush();
  return seen;
}

beforeAll(async () => {
  const nodes = await startSecured(join(natsFolder, "cluster.conf"), {}, (line) => serverLog.push(line));
  urls = nodes.map(({ url }) => url);
  const host = await startHost({ nats: loginOf("host"), masterKey: randomBytes(32), replicas: 3 });
  cleanUp(host.stop);
  await host.ready;
  hostConnection = await JetStream.connect(loginOf("host", 1), new SubjectNames());
  cleanUp(() => hostConnection.nats.close());
  admin = await clientOf("admin", 0);
  gateway = await clientOf("gateway", 1, { tenant: "acme" });
  worker = await clientOf("worker", 2, { tenant: "acme" });
  for (const caller of ["gateway", "worker"]) {
    const rules = [{ tenants: ["acme"], actors: ["*"], commands: ["*"] }];
    await admin.actor(grants, caller).put({ rules }, { until: "everywhere" });
  }
  await gateway.apiKeys.create({ name: "first", scopes: [] });
});

describe("the servers", () => {
  /** Sends one CONNECT line, and returns everything that the server sends before it closes the connection. */
  async function answerTo(port: string, hello: object): Promise<string> {
    const socket = createConnection(Number(port), "127.0.0.1");
    socket.write(`CONNECT ${JSON.stringify(hello)}\r\n`);
    return (await socket.toArray()).join("");
  }

  test("sync every write, and carry their region's tag", async () => {
    const { server, data } = (
      await (await plain("system")).request("$SYS.REQ.SERVER.PING.JSZ", "", { timeout: 20_000 })
    ).json();
    expect([data.config.sync_always, server.tags]).toEqual([true, ["region:enam"]]);
  });

  test("refuse a route without the password", async () => {
    const [, port] = /route connections on 127\.0\.0\.1:(\d+)/.exec(serverLog.join("\n"));
    expect(await answerTo(port, { user: "route", pass: "wrong", cluster: "latchlog" })).toMatch(
      /Authorization Violation/,
    );
  });

  test("drop a client that has frozen", async () => {
    const login = { user: "worker", pass: passwordOf("worker") };
    expect(await answerTo(new URL(urls[0]).port, login)).toMatch(/Stale Connection/);
  });
});

describe("a caller can", () => {
  test.each(["queued", "direct"] as const)("send on the %s lane", async (lane) => {
    const first = await gateway.actor(version).next({}, { lane });
    expect(await worker.actor(version).next({}, { lane })).toMatchObject({ version: first.version + 1 });
  });

  test("send with a plain NATS client, and no route", async () => {
    const nats = await plain("worker");
    const command = JSON.stringify({ ...next, tenant: "acme" });
    expect((await nats.request("latchlog.call.worker", command, { timeout: 20_000 })).json()).toMatchObject({
      ok: true,
    });
    const replies = nats.subscribe("_INBOX_worker.mine", { max: 1 })[Symbol.asyncIterator]();
    const replyTo = headersOf({ "Latchlog-Reply-To": "_INBOX_worker.mine" });
    await nats.request("latchlog.cmd.worker", command, { headers: replyTo, timeout: 20_000 });
    expect((await replies.next()).value.json()).toMatchObject({ ok: true });
  });

  test("follow its groups, and acknowledge a revocation", async () => {
    // Without the acknowledgement, the revocation would time out long before this lease expired.
    const keys = await gateway.follow(apiKeyIndex, { maxStalenessMs: 60_000 });
    const { id, secret } = await worker.apiKeys.create({ name: "ci", scopes: [] });
    expect(await keys.verifyFresh(secret)).toMatchObject({ valid: true });
    await worker.apiKeys.revoke(id, { until: "everywhere" });
    expect(keys.verify(secret)).toEqual({ valid: false, reason: "revoked" });
    await keys.close();
  });

  test("read its groups' snapshots from the shared stream", async () => {
    const js = await JetStream.connect(loginOf("gateway"), new SubjectNames(), "gateway");
    cleanUp(() => js.nats.close());
    const deployment = await readDeployment(js);
    const logOf = (on: JetStream, name: string) =>
      new PartitionLog(on, deployment, partitionsOf(deployment.layout, { name, placement: "tenant" })[0]);
    async function readBack(group: string) {
      const ref = await writeBlob(
        logOf(hostConnection, group),
        "base",
        [Buffer.from(group)],
        AbortSignal.timeout(60_000),
      );
      return text(readBlob(logOf(js, group), "base", ref));
    }
    expect(await readBack("access")).toBe("access");
    await expect(readBack("control")).rejects.toMatchObject({ code: "forbidden" });
  });

  test("use sharded groups across a migration, though it may not read `routing`", async () => {
    const proof = { clientId: "app", jti: "j-1", ttlSeconds: 60 };
    await worker.actor(dpopJti).record(proof);
    const before = await worker.sessions.create({ userId: "ada" });
    const groups = { "client-based": { totalShards: 48 }, "random-medium-rps": { totalShards: 7 } };
    await admin.actor(sharding).migrate({ groups }, { tenant: "acme" });
    await expect(worker.actor(dpopJti).record(proof)).rejects.toMatchObject({ code: "replay" });
    const after = await worker.sessions.create({ userId: "ada" });
    const { items } = await worker.actor(session).list({ userId: "ada" });
    expect(items.map(({ id }) => id)).toEqual([before.id, after.id].sort());
  });

  test("read the fence, only if it follows a group", async () => {
    const fenceAs = async (caller: string) =>
      (await plain(caller)).request(
        "$JS.API.STREAM.MSG.GET.latchlog_fence",
        '{"last_by_subj":"latchlog.fence.1.access.enam.0"}',
        { timeout: 20_000 },
      );
    expect((await fenceAs("gateway")).json()).toHaveProperty("message");
    await expect(fenceAs("worker")).rejects.toThrow(/permissions violation/i);
  });

  test("see the status", async () => {
    expect((await worker.status()).hosts).toHaveLength(1);
    expect((await admin.status()).partitions.filter(({ problem }) => problem)).toEqual([]);
  });

  test("take a backup, only if it reads everything", async () => {
    async function backUpAs(caller: string) {
      const js = await JetStream.connect(loginOf(caller), new SubjectNames(), caller);
      return backUp(js, join(tempFolder(), "backup")).finally(() => js.nats.close());
    }
    expect(await backUpAs("admin")).toMatchObject({ keys: 2, unapplied: [] });
    await expect(backUpAs("gateway")).rejects.toMatchObject({ code: "forbidden" });
  });
});

describe("a caller cannot", () => {
  test("connect without its password", async () => {
    const wrong = connect({ servers: urls, caller: "worker", password: "wrong" });
    await expect(wrong).rejects.toMatchObject({ code: "unauthenticated" });
    await expect(connectTo(urls[0])).rejects.toThrow(/authorization/i);
    await expect(connectTo(urls[0], { user: "host", pass: passwordOf("worker") })).rejects.toThrow(
      /authorization/i,
    );
  });

  test.each(["queued", "direct"] as const)("act outside its tenants on the %s lane", async (lane) => {
    const reply = await worker.send({ ...next, tenant: "other" }, { lane });
    expect(reply).toMatchObject({ ok: false, error: { code: "forbidden" } });
  });

  test("read a group that it was not given", async () => {
    await expect(gateway.follow(grantIndex)).rejects.toMatchObject({ code: "forbidden" });
    await expect(worker.follow(apiKeyIndex)).rejects.toMatchObject({ code: "forbidden" });
  });

  test.each([
    "latchlog.cmd.admin",
    "latchlog.cmd.admin.1.control.enam.0",
    "latchlog.cmd._host.1.control.enam.0",
    "latchlog.call.admin",
    "latchlog.lease.admin.x",
    "latchlog.ack.admin",
    "latchlog.ask.access",
    "latchlog.hosts.beat",
    "latchlog.log.1.access.enam.0",
    "latchlog.meta.deployment",
    "_INBOX_admin.x",
    ...["PURGE", "DELETE", "UPDATE", "MSG.DELETE", "SNAPSHOT"].map(
      (verb) => `$JS.API.STREAM.${verb}.${accessLog}`,
    ),
    ...["key", "intake", "queue_1_access_enam", "snap", "base"].map(
      (stream) => `$JS.API.STREAM.MSG.GET.latchlog_${stream}`,
    ),
    ...["", ".c", ".c.latchlog.>", ".c.latchlog.snap.1.*.>", ".c.latchlog.snap.1.control.>"].map(
      (rest) => `$JS.API.CONSUMER.CREATE.latchlog_snap${rest}`,
    ),
    "$JS.API.STREAM.CREATE.mine",
    // With no way to learn another reader's random name, it cannot delete it or pull from it.
    `$JS.API.CONSUMER.NAMES.${accessLog}`,
    `$JS.API.CONSUMER.LIST.${accessLog}`,
  ])("publish to %s", async (subject) => {
    await expect((await plain("gateway")).request(subject, "{}")).rejects.toThrow(/permissions violation/i);
  });

  test("read another group by naming its stream in the body of a request", async () => {
    const config = { name: "c", filter_subject: "latchlog.log.>", ack_policy: "none" };
    const subject = `$JS.API.CONSUMER.CREATE.${accessLog}.c.latchlog.log.all`;
    const reply = await (await plain("gateway")).request(
      subject,
      JSON.stringify({ stream_name: controlLog, config }),
    );
    expect(reply.json().error.description).toMatch(/stream name in subject does not match/);
  });

  test.each([{}, { filter_subject: "latchlog.snap.>" }, { filter_subjects: ["latchlog.snap.1.control.>"] }])(
    "read another group's snapshots by giving the filter %j in the body of a request",
    async (filter) => {
      const subject = "$JS.API.CONSUMER.CREATE.latchlog_snap.c.latchlog.snap.1.access.>";
      const body = { stream_name: "latchlog_snap", config: { name: "c", ack_policy: "none", ...filter } };
      const reply = await (await plain("gateway")).request(subject, JSON.stringify(body), {
        timeout: 20_000,
      });
      expect(reply.json().error.description).toMatch(/filter/i);
    },
  );

  test("receive another caller's replies, or the hosts' messages", async () => {
    const nats = await plain("gateway", 0);
    const received: string[] = [];
    const refused: string[] = [];
    const subjects = [">", "_INBOX_admin.>", "latchlog.>", "_R_.>", "$JS.EVENT.>"];
    for (const subject of [...subjects, "_INBOX.>"]) {
      nats.subscribe(subject, {
        callback: (error, message) => void (error ? refused.push(subject) : received.push(message.subject)),
      });
    }
    await nats.flush();
    for (const lane of ["queued", "direct"] as const) await admin.send(next, { lane });
    await nats.flush();
    expect({ received, refused }).toEqual({ received: [], refused: subjects });
  });

  const targets = [
    "latchlog.log.1.access.enam.0",
    "latchlog.meta.deployment",
    "latchlog.cmd.admin",
    `$JS.API.STREAM.PURGE.${accessLog}`,
    `$JS.API.STREAM.DELETE.${accessLog}`,
  ];
  const watchTargets = () =>
    Promise.all(
      ["latchlog.log.>", "latchlog.meta.>", "latchlog.*.admin", "$JS.API.STREAM.PURGE.*"].map(watch),
    );
  const reachedTargets = (seen: string[][]) => seen.flat().filter((subject) => targets.includes(subject));

  test("redirect a reply to the log, whether from a host, a PubAck or the JetStream API", async () => {
    const [before, seen] = [await protectedStreams(), await watchTargets()];
    const nats = await plain("gateway");
    const requests = ["call", "cmd", "status", "everywhere"].map((verb) => `latchlog.${verb}.gateway`);
    requests.push("latchlog.lease.gateway.x", `$JS.API.STREAM.INFO.${accessLog}`);
    for (const target of targets) {
      for (const subject of requests) nats.publish(subject, "", { reply: target });
      for (const name of ["Latchlog-Reply-To", "Nats-Trace-Dest"]) {
        nats.publish("latchlog.cmd.gateway", "", { headers: headersOf({ [name]: target }) });
      }
    }
    // Once a responder has answered these requests, it has handled the earlier messages.
    for (const subject of requests) await nats.request(subject, "", { timeout: 20_000 });
    await expect.poll(async () => (await hostConnection.info("latchlog_intake")).state.messages).toBe(0);
    expect(reachedTargets(seen)).toEqual([]);
    expect(await protectedStreams()).toEqual(before);
  });

  const filter_subject = "latchlog.log.1.access.enam.*";
  async function createConsumer(nats, name: string, more: object) {
    const config = { name, filter_subject, ack_policy: "none", num_replicas: 1, ...more };
    const subject = `$JS.API.CONSUMER.CREATE.${accessLog}.${name}.${filter_subject}`;
    const body = JSON.stringify({ stream_name: accessLog, config });
    return (await nats.request(subject, body, { timeout: 20_000 })).json().error?.description;
  }
  const delivered = async (name: string) =>
    (await hostConnection.manager.consumers.info(accessLog, name)).delivered.consumer_seq;

  test("make a push or pull consumer deliver to the log", async () => {
    const [before, seen] = [await protectedStreams(), await watchTargets()];
    const nats = await plain("gateway");
    // With headers only, each delivery would be an empty request, which the purge API treats as "purge everything".
    const outcomes = [];
    for (const [index, deliver_subject] of targets.entries()) {
      outcomes.push(await createConsumer(nats, `push${index}`, { deliver_subject, headers_only: true }));
    }
    expect(outcomes).toEqual([expect.stringMatching(/cycle/), ...Array(4).fill(undefined)]);
    // NATS pushes only to a subject that has an exact subscription, as this one does.
    const own = nats.subscribe("_INBOX_gateway.pushed");
    await createConsumer(nats, "own", { deliver_subject: own.getSubject() });
    await expect.poll(() => delivered("own")).toBeGreaterThan(0);
    for (const index of [1, 2, 3, 4]) expect(await delivered(`push${index}`)).toBe(0);

    for (const [index, reply] of targets.entries()) {
      await createConsumer(nats, `pull${index}`, { headers_only: true });
      const pull = `$JS.API.CONSUMER.MSG.NEXT.${accessLog}.pull${index}`;
      nats.publish(pull, "1", { reply });
      const pulled = nats.subscribe(`_INBOX_gateway.pulled${index}`);
      nats.publish(pull, "1", { reply: pulled.getSubject() });
      await expect.poll(() => pulled.getReceived()).toBe(1);
    }
    expect(reachedTargets(seen)).toEqual([]);
    expect(await protectedStreams()).toEqual(before);
  });

  test.each([
    ["Nats-Rollup", "all", /rollup not permitted/],
    ["Nats-TTL", "1s", /TTL is disabled/],
    ["Nats-Incr", "+1", /counters is disabled/],
    ["Nats-Schedule", "@at 2030-01-01T00:00:00Z", /schedules is disabled/],
    ["Nats-Batch-Id", "b", /atomic publish is disabled/],
  ])("change a queue with the header %s", async (name, value, refusal) => {
    const nats = await plain("worker");
    const ack = await nats.request("latchlog.cmd.worker", "{}", {
      headers: headersOf({ [name]: value }),
      timeout: 20_000,
    });
    expect(ack.json().error.description).toMatch(refusal);
  });

  test("take a partition from its owner by pushing the log at the hosts' own subjects", async () => {
    const epochs = async () => (await admin.status()).partitions.map(({ owner, epoch }) => [owner, epoch]);
    const before = await epochs();
    const nats = await plain("gateway");
    for (const [index, to] of ["beat", "yield.1.access.enam.0"].entries()) {
      await createConsumer(nats, `hosts${index}`, { deliver_subject: `latchlog.hosts.${to}` });
      await expect.poll(() => delivered(`hosts${index}`)).toBeGreaterThan(0);
    }
    await gateway.apiKeys.create({ name: "after", scopes: [] });
    expect(await epochs()).toEqual(before);
  });

  test("suppress another client's commands with Nats-Msg-Id, although all callers share those IDs", async () => {
    const options = { headers: headersOf({ "Nats-Msg-Id": "c-1" }), timeout: 20_000 };
    const queue = (caller: string, index: number) => `latchlog.cmd.${caller}.1.control.enam.${index}`;
    await (await plain("worker")).request(queue("worker", 0), "{}", options);
    expect(await gateway.send({ ...next, id: "c-1" })).toMatchObject({ ok: true });
    const shadowed = await (await plain("gateway")).request(queue("gateway", 1), "{}", options);
    expect(shadowed.json()).toMatchObject({ duplicate: true });
  });
});
