// What Latchlog relies on in NATS. Each test runs against a real server and against the model, so the two cannot drift.
import { headers } from "@nats-io/transport-node";
import { beforeAll, describe, expect, test } from "vitest";
import { appendIfLastSeq } from "../../src/engine/nats/append-if-last-seq.js";
import { apiCodeOf, hadNoResponders, JetStream } from "../../src/engine/nats/jetstream.js";
import { leaderInfo } from "../../src/engine/nats/leader.js";
import { StreamReader } from "../../src/engine/nats/stream-reader.js";
import { SubjectNames } from "../../src/engine/nats/subject-names.js";
import { ensureStream, listStreams, removeStream } from "../../src/engine/provision/streams.js";
import { SeededRandom } from "../faults/harness/seeded-random.js";
import { cleanUp, startTestCluster, startTestNats } from "../support/nats/servers.js";
import { Scheduler } from "./harness/scheduler.js";
import { SimulatedProcess } from "./harness/simulated-process.js";
import { ModelConnection } from "./model/connection.js";
import { JetStreamApi } from "./model/jetstream-api.js";
import { Network } from "./model/network.js";

type Case = (js: JetStream, create: (config?: object) => Promise<Stream>) => Promise<void>;
/** A stream, the filter of all its subjects, and two of those subjects. */
type Stream = { stream: string; subject: string; a: string; b: string };

function expecting(seq: number) {
  const all = headers();
  all.set("Nats-Expected-Last-Subject-Sequence", String(seq));
  return all;
}

const codeOf = (attempt: Promise<unknown>) => attempt.then(() => "ok", apiCodeOf);

/** Subscribes, and returns a function that waits until a number of messages have arrived. */
function collect(js: JetStream, subject: string, queue?: string) {
  const messages = [];
  js.nats.subscribe(subject, { queue, callback: (_, message) => messages.push(message) });
  return Object.assign(messages, {
    async arrived(count: number) {
      while (messages.length < count) await js.runtime.sleep(5);
      return [...messages];
    },
  });
}

/** Creates a consumer, and returns a function that sends a pull request and describes what arrives. */
async function consumerOn(js: JetStream, { stream, a }: Stream, opt_start_seq = 1) {
  const name = "reader";
  const config = {
    name,
    filter_subject: a,
    deliver_policy: "by_start_sequence",
    opt_start_seq,
    ack_policy: "none",
  };
  const inMemory = { mem_storage: true, num_replicas: 1, inactive_threshold: 30e9 };
  const info = await js.manager.consumers.add(stream, { ...config, ...inMemory });
  const pull = async (request: object, count: number) => {
    const reply = js.newInbox();
    const received = collect(js, reply);
    js.nats.publish(
      `$JS.API.CONSUMER.MSG.NEXT.${stream}.${name}`,
      JSON.stringify({ expires: 200e6, ...request }),
      { reply },
    );
    return (await received.arrived(count)).map((message) => {
      if (!message.reply)
        return `${message.headers.code}, ${message.headers.get("Nats-Pending-Messages") || "none"} unsent`;
      const [seq, delivery, , pending] = message.reply.split(".").slice(-4);
      return `${message.string()}: seq ${seq}, delivery ${delivery}, ${pending} pending`;
    });
  };
  return { pull, backlog: info.num_pending };
}

const cases: Record<string, Case> = {
  async "a message goes to every matching subscriber, and to one member of a queue group"(js) {
    const [star, rest, other] = ["core.*", "core.>", "core.x.*"].map((subject) => collect(js, subject));
    const group = [collect(js, "core.x", "q"), collect(js, "core.x", "q")];
    for (const subject of ["core.x", "core.x.y"]) js.nats.publish(subject, subject);
    const textsOf = (messages) => messages.map((message) => message.string());
    expect(textsOf(await rest.arrived(2))).toEqual(["core.x", "core.x.y"]);
    expect([textsOf(await other.arrived(1)), textsOf(star), textsOf(group.flat())]).toEqual([
      ["core.x.y"],
      ["core.x"],
      ["core.x"],
    ]);
  },

  async "a request fails at once if nobody listens, and times out if nobody answers"(js) {
    collect(js, "silent");
    expect(await js.nats.request("nobody", "", { timeout: 5000 }).catch(hadNoResponders)).toBe(true);
    await expect(js.nats.request("silent", "", { timeout: 20 })).rejects.toMatchObject({
      name: "TimeoutError",
    });
  },

  async "a message over the payload limit is refused by the client"(js) {
    expect(() => js.nats.publish("large", Buffer.alloc(js.nats.info.max_payload + 1))).toThrow(/max_payload/);
  },

  async "a conditional write checks the stream sequence of its own subject's last message"(js, create) {
    const { a, b } = await create();
    expect([await js.publish(a, "1", expecting(0)), await js.publish(b, "2", expecting(0))]).toEqual([1, 2]);
    for (const seq of [0, 2]) expect(await codeOf(js.publish(a, "3", expecting(seq)))).toBe(10071);
    expect(await js.publish(a, "3", expecting(1))).toBe(3);
  },

  async "of several conditional writes at the same sequence, one is stored"(js, create) {
    const { a } = await create();
    const codes = await Promise.all([1, 2, 3].map(() => codeOf(js.publish(a, "x", expecting(0)))));
    expect(codes.filter((code) => code !== 10071 && code !== 10164)).toEqual(["ok"]);
  },

  async "a resent conditional write is recognised by its bytes"(js, create) {
    const { stream, a } = await create();
    const write = { location: { stream, subject: a }, afterSeq: 0, data: Buffer.from("once") };
    expect([await appendIfLastSeq(js, write), await appendIfLastSeq(js, write)]).toEqual([1, 1]);
    await expect(appendIfLastSeq(js, { ...write, data: Buffer.from("rival") })).rejects.toMatchObject({
      code: "fenced",
    });
  },

  async "messages are read by sequence, as a subject's last, and as a subject's next"(js, create) {
    const { stream, subject, a, b } = await create();
    const tagged = headers();
    tagged.set("Tag", "t");
    for (const each of [a, b, a, b]) await js.publish(each, each, tagged);
    const found = await Promise.all([
      js.at(stream, 2),
      js.last({ stream, subject: a }),
      js.last({ stream, subject }),
      js.next({ stream, subject: a }, 2),
      js.at(stream, 5),
      js.next({ stream, subject: a }, 4),
    ]);
    expect(found.map((message) => message?.seq)).toEqual([2, 3, 4, 3, undefined, undefined]);
    expect([found[0].data.toString(), found[0].headers.get("Tag")]).toEqual([b, "t"]);
  },

  async "a register keeps only the last message of each subject"(js, create) {
    const { stream, subject, a, b } = await create({ max_msgs_per_subject: 1 });
    for (const each of [a, b, a]) await js.publish(each, "x");
    expect((await js.info(stream, subject)).state).toMatchObject({
      messages: 2,
      first_seq: 2,
      last_seq: 3,
      subjects: { [a]: 1, [b]: 1 },
    });
  },

  async "a purge removes one subject's messages before a sequence, and sequences are not reused"(js, create) {
    const { stream, subject, a, b } = await create();
    expect((await js.info(stream)).state).toMatchObject({ messages: 0, first_seq: 0, last_seq: 0 });
    for (const each of [a, b, a, a]) await js.publish(each, "x");
    await js.purge({ stream, subject: a }, 4);
    expect((await js.info(stream, subject)).state).toMatchObject({
      first_seq: 2,
      subjects: { [a]: 1, [b]: 1 },
    });
    await js.purge({ stream, subject });
    expect((await js.info(stream)).state).toMatchObject({ messages: 0, first_seq: 5, last_seq: 4 });
    expect(await js.publish(a, "x", expecting(0))).toBe(5);
  },

  async "a full stream refuses writes until it is purged"(js, create) {
    const { stream, subject, a } = await create({ max_bytes: 1000, max_msg_size: 700, discard: "new" });
    await js.publish(a, "x".repeat(600));
    await expect(js.publish(a, "x".repeat(600))).rejects.toThrow("maximum bytes exceeded");
    await js.purge({ stream, subject });
    expect([
      await codeOf(js.publish(a, "x".repeat(701))),
      await codeOf(js.publish(a, "x".repeat(600))),
    ]).toEqual([10054, "ok"]);
  },

  async "messages older than the stream's maximum age are removed"(js, create) {
    const { stream, a } = await create({ max_age: 100e6 });
    await js.publish(a, "x");
    while ((await js.info(stream)).state.messages > 0) await js.runtime.sleep(20);
    expect(await js.last({ stream, subject: a })).toBeUndefined();
  },

  async "a stream can start at any sequence, and is listed until it is deleted"(js, create) {
    const { stream, a } = await create({ first_seq: 1000 });
    expect(await js.publish(a, "x")).toBe(1000);
    expect(await listStreams(js)).toContain(stream);
    await removeStream(js, stream);
    await expect(js.info(stream)).rejects.toMatchObject({ code: "stream_missing" });
    expect(await listStreams(js)).not.toContain(stream);
  },

  async "a healthy leader has recently heard from each of its replicas"(js, create) {
    const { stream, a } = await create();
    await js.publish(a, "x");
    const { cluster, config, confirmedAt, ts } = await leaderInfo(js, stream);
    expect(cluster?.replicas?.length ?? 0).toBe(config.num_replicas - 1);
    expect(confirmedAt).toBeLessThanOrEqual(js.runtime.steadyNow());
    expect(Date.parse(ts)).toBeLessThanOrEqual(js.runtime.wallNow());
  },

  async "a pull request ends at its time-out, its batch size or its byte limit, and says what was not sent"(
    js,
    create,
  ) {
    const stream = await create();
    const { a, b } = stream;
    for (const [subject, text] of [
      [a, "skipped"],
      [a, "one"],
      [b, "other"],
      [a, "two"],
      [a, "x".repeat(500)],
    ])
      await js.publish(subject, text);
    const { pull, backlog } = await consumerOn(js, stream, 2);
    expect(backlog).toBe(3);
    expect(await pull({ batch: 1, max_bytes: 9999 }, 2)).toEqual([
      "one: seq 2, delivery 1, 2 pending",
      "409, 0 unsent",
    ]);
    expect(await pull({ batch: 5, max_bytes: 400 }, 2)).toEqual([
      "two: seq 4, delivery 2, 1 pending",
      "409, 4 unsent",
    ]);
    expect(await pull({ batch: 5, max_bytes: 9999 }, 2)).toEqual([
      expect.stringContaining("seq 5, delivery 3, 0 pending"),
      "408, 4 unsent",
    ]);
  },

  async "a pull request to a deleted consumer has no responders"(js, create) {
    const stream = await create();
    const { pull } = await consumerOn(js, stream);
    await js.manager.consumers.delete(stream.stream, "reader");
    while ((await pull({ batch: 1 }, 1))[0] !== "503, none unsent") await js.runtime.sleep(20);
    expect((await js.info(stream.stream)).state.consumer_count).toBe(0);
  },

  async "a reader gets new messages in order, and notices that its stream was replaced"(js, create) {
    const { stream, a } = await create();
    const reader = new StreamReader(js, { stream, subject: a }, 0);
    const texts = [];
    const reading = (async () => {
      for (;;) texts.push(...(await reader.next()).map(({ data }) => data.toString()));
    })().catch(({ code }) => code);
    for (const text of ["1", "2", "3"]) await js.publish(a, text);
    while (texts.length < 3) await js.runtime.sleep(5);
    expect(texts).toEqual(["1", "2", "3"]);
    await removeStream(js, stream);
    expect(await reading).toBe("stream_missing");
  },
};

/** Each system opens a connection, and gives a function that lets time pass until a promise has settled. */
const systems = {
  async "nats-server"(servers: number) {
    const { url } = servers === 1 ? await startTestNats() : (await startTestCluster()).nodes[0];
    const js = await JetStream.connect({ servers: url }, new SubjectNames());
    cleanUp(() => js.nats.close());
    return { js, run: (work) => work };
  },

  async "the model"(servers: number) {
    const [scheduler, random] = [new Scheduler(), new SeededRandom("contract")];
    const network = new Network(scheduler, random, servers);
    new JetStreamApi(network);
    const process = new SimulatedProcess("test", scheduler, random);
    const js = await new ModelConnection(network, process).jetStream();
    return { js, run: (work) => scheduler.runUntil(work) };
  },
};

describe.for(Object.keys(systems).flatMap((system) => [1, 3].map((replicas) => ({ system, replicas }))))(
  "on $system, with $replicas replicas",
  ({ system, replicas }) => {
    let js: JetStream;
    let run: (work: Promise<void>) => Promise<void>;
    let streams = 0;
    beforeAll(async () => {
      ({ js, run } = await systems[system](replicas));
    });

    async function create(config = {}): Promise<Stream> {
      const [stream, prefix] = [`latchlog_s${++streams}`, `latchlog.s${streams}`];
      await js.retry(() =>
        ensureStream(js, { name: stream, subjects: [`${prefix}.*`], num_replicas: replicas, ...config }),
      );
      await js.retry(() => leaderInfo(js, stream));
      return { stream, subject: `${prefix}.*`, a: `${prefix}.a`, b: `${prefix}.b` };
    }

    test.for(Object.keys(cases))("%s", (name) => run(cases[name](js, create)));
  },
);
