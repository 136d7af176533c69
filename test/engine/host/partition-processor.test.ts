import { beforeAll, describe, expect, test } from "vitest";
import { readFence } from "../../../src/engine/log/fence.js";
import { grants, type Latch } from "../../../src/index.js";
import { lowerLimit } from "../../support/limits.js";
import { startProxy } from "../../support/nats/proxy.js";
import { startTestNats } from "../../support/nats/servers.js";
import { codeOf, gates, hostClock, minuteMs, note, notesOn, plainClient, range, write } from "./fixtures.js";

let server: Awaited<ReturnType<typeof startTestNats>>;
beforeAll(async () => {
  server = await startTestNats();
});

async function start(settings = {}) {
  const deployment = notesOn(server.url, settings);
  return {
    deployment,
    host: await deployment.host(),
    latch: await deployment.client(),
    plain: await plainClient(server.url, deployment.namespace),
  };
}

const route = "1.notes.enam.0";
const fetch = (key: string, text: string) => ({ actor: "note", key, command: "fetch", data: { text } });

async function gate(text: string) {
  await expect.poll(() => gates.has(text)).toBe(true);
  return () => {
    gates.get(text)?.();
    gates.delete(text);
  };
}

describe("prepare", () => {
  test("a slow prepare step blocks no other direct command", async () => {
    const { deployment, latch } = await start();
    const slow = latch.send(fetch("k", "slow"), { lane: "direct" });
    const open = await gate("slow");
    await latch.send(fetch("k", "quick"), { lane: "direct" });
    await latch.send(write("k", "queued"));
    open();
    await slow;
    expect(await deployment.written()).toEqual(["QUICK", "queued", "SLOW"]);
  });

  test("a duplicate shares the prepare step that is running for the original", async () => {
    const { plain } = await start();
    const first = plain.direct({ ...fetch("k", "slow copy"), id: "c" }, route);
    await expect.poll(() => gates.has("slow copy")).toBe(true);
    const open = gates.get("slow copy");
    const second = plain.direct({ ...fetch("k", "slow copy"), id: "c" }, route);
    await expect.poll(plain.owned).toMatchObject({ waiting: 2 });
    expect(gates.get("slow copy")).toBe(open);
    open?.();
    expect(await second).toEqual(await first);
  });

  test("a queued prepare step starts while an earlier one is still running", async () => {
    const { deployment, latch } = await start();
    const sent = [latch.send(fetch("a", "slow head"))];
    const head = await gate("slow head");
    sent.push(latch.send(fetch("b", "slow latecomer")));
    (await gate("slow latecomer"))();
    head();
    await Promise.all(sent);
    expect(await deployment.written()).toEqual(["SLOW HEAD", "SLOW LATECOMER"]);
  });

  test("on the queued lane, prepare steps overlap and commands keep their order", async () => {
    const { deployment, latch } = await start();
    const sent = [fetch("a", "slow1"), write("b", "plain"), fetch("c", "slow2")].map((each) =>
      latch.send(each),
    );
    const [first, second] = [await gate("slow1"), await gate("slow2")];
    second();
    await latch.send(write("d", "direct"), { lane: "direct" });
    first();
    await Promise.all(sent);
    expect(await deployment.written()).toEqual(["direct", "SLOW1", "plain", "SLOW2"]);
  });

  test.each(["queued", "direct"] as const)(
    "a %s prepare step that fails leaves no entry and blocks nothing",
    async (lane) => {
      lowerLimit("prepareMs", 100);
      const { deployment, latch } = await start();
      const texts = ["throws", "rejects", "refuses", "slow for ever", "sound"];
      const replies = await Promise.all(texts.map((text) => latch.send(fetch("k", text), { lane })));
      expect(replies.map(codeOf)).toEqual(["internal", "internal", "upstream_down", "prepare_timeout", "ok"]);
      expect(await deployment.entriesOf("notes")).toHaveLength(1);
    },
  );

  test("the next owner finishes and answers a partly processed batch, and applies each command once", async () => {
    const { deployment, host, plain } = await start();
    const replies = plain.queued([write("a", "before"), fetch("b", "slow3"), write("c", "after")], route);
    await expect.poll(deployment.written).toEqual(["before"]);
    await host.stop();
    gates.delete("slow3");
    await deployment.host();
    (await gate("slow3"))();
    expect((await replies).map(codeOf)).toEqual(["ok", "ok", "ok"]);
    expect(await deployment.written()).toEqual(["before", "SLOW3", "after"]);
  });
});

describe("time", () => {
  test("a timer fires once, even if it came due while no host ran", async () => {
    const clock = hostClock();
    const { deployment, host, latch } = await start();
    await latch.actor(note, "soon").write({ text: "a", ringInMs: 30 });
    await latch.actor(note, "later").write({ text: "b", ringInMs: 60 * minuteMs });
    const rung = async () =>
      (await deployment.entriesOf("notes")).filter(({ caller }) => caller === "_timer").map(({ key }) => key);
    await expect.poll(rung).toEqual(["soon"]);
    await host.stop();
    clock.advance(61 * minuteMs);
    const second = await deployment.host();
    await expect.poll(rung).toEqual(["soon", "later"]);
    await second.stop();
    await deployment.host();
    expect(await latch.actor(note, "later").get({}, { id: "read" })).toMatchObject({ lines: ["b", "rang"] });
    expect(await rung()).toEqual(["soon", "later"]);
  });

  test("thousands of timers that are due together all fire", async () => {
    const clock = hostClock();
    const { deployment, latch, plain } = await start();
    await Promise.all(
      range(3000).map((key) => latch.actor(note, `${key}`).write({ text: "a", ringInMs: minuteMs })),
    );
    clock.advance(minuteMs);
    await expect.poll(async () => (await plain.owned())?.rememberedIds).toBe(6000);
    expect((await deployment.written()).filter((text) => text === "rang")).toHaveLength(3000);
  });

  test("an idle partition frees expired keys with no commit, and they stay expired if time goes back", async () => {
    const clock = hostClock();
    const { deployment, host, latch, plain } = await start();
    await Promise.all(
      range(5000).map((key) => latch.actor(note, `${key}`).write({ text: "a", ttlMs: 20_000 })),
    );
    const before = await plain.owned();
    expect(before?.rows).toBe(5000);
    clock.advance(22_000);
    await expect.poll(() => plain.owned()).toMatchObject({ rows: 0, counter: before?.counter });
    await host.stop();
    clock.advance(-22_000);
    await deployment.host();
    await expect(latch.actor(note, "0").get()).rejects.toMatchObject({ code: "not_found" });
  });
});

test("reads, unknown keys and idle time never grow the log, and the queues are trimmed", async () => {
  const { deployment, latch, plain } = await start();
  await latch.send(write("k", "a"));
  const sizes = () =>
    Promise.all(
      ["notes", "control", "access"].map((group) => deployment.messageCount(`log_1_${group}_enam`)),
    );
  const before = await sizes();
  for (const lane of ["queued", "direct"] as const) {
    for (const key of ["k", "absent"]) await plain[lane]({ actor: "note", key, command: "get" });
    await plain[lane]({ actor: "apiKey", key: "absent", command: "revoke" });
    await plain[lane]("junk", route);
  }
  await expect
    .poll(async () => [
      await deployment.messageCount("intake"),
      await deployment.messageCount("queue_1_notes_enam"),
    ])
    .toEqual([0, 0]);
  await latch.send(write("k", "b"));
  const [log] = await deployment.logsOf("notes");
  // An idle owner's last write records its log's length in the fence register.
  await expect.poll(async () => (await readFence(log)).fence?.counter).toBe(before[0] + 1);
  expect(await sizes()).toEqual([before[0] + 1, ...before.slice(1)]);
});

test("a grant can be added and removed without a restart, and each refusal is logged", async () => {
  const { deployment, latch } = await start();
  const service = await deployment.client({ caller: "service" });
  const attempts = async () => {
    const commands = [
      write("k", "a", { tenant: "ours" }),
      write("k", "a", { tenant: "theirs" }),
      { actor: "note", key: "k", command: "get", tenant: "ours" },
      { actor: "grants", key: "service", command: "remove" },
    ];
    return (await Promise.all(commands.map((each) => service.send(each)))).map(codeOf);
  };
  const refused = Array(4).fill("forbidden");
  expect(await attempts()).toEqual(refused);
  const rules = [{ tenants: ["ours"], actors: ["note"], commands: ["write"] }];
  await latch.actor(grants, "service").put({ rules }, { until: "everywhere" });
  expect(await attempts()).toEqual(["ok", ...refused.slice(1)]);
  await latch.actor(grants, "service").remove({}, { until: "everywhere" });
  expect(await attempts()).toEqual(refused);
  const entries = await deployment.entriesOf("notes");
  expect(
    entries.filter(({ caller, error }) => caller === "service" && error?.code === "forbidden"),
  ).toHaveLength(8);
  expect(await deployment.written()).toEqual(["a"]);
});

describe("back-pressure", () => {
  test("a partition rejects a batch that exceeds its pending limit as overloaded, and applies none of it", async () => {
    lowerLimit("partitionPendingCommands", 10);
    const { deployment, latch } = await start();
    const send = (count: number) =>
      Promise.all(range(count).map((n) => latch.send(write("k", `${n}`), { lane: "direct" })));
    expect((await send(11)).map(codeOf)).toEqual(Array(11).fill("overloaded"));
    expect((await send(10)).map(codeOf)).toEqual(Array(10).fill("ok"));
    expect(await deployment.written()).toEqual(range(10).map(String));
  });

  test("a full queue that the previous owner consumed but did not trim accepts commands again", async () => {
    const deployment = notesOn(server.url, { queueBytes: 20_000 });
    const proxy = await startProxy(server);
    const host = await deployment.host({ nats: { servers: proxy.url } });
    const latch = await deployment.client();
    const cut = proxy.cutAt("toServer", `STREAM.PURGE.${deployment.namespace}_queue`).then(proxy.close);
    await latch.send(write("k", "x".repeat(15_000)));
    await cut;
    await host.stop();
    const next = async () => codeOf(await latch.send(write("k", "y".repeat(15_000))));
    expect(await next()).toBe("overloaded");
    await deployment.host();
    await expect.poll(next).toBe("ok");
  });
});

describe("the intake router", () => {
  const layout = { regions: ["enam"], partitionsPerRegion: 3 };
  const linesOf = (latch: Latch, keys: number) =>
    Promise.all(range(keys).map(async (key) => (await latch.actor(note, `${key}`).get()).lines));
  const inOrder = (keys: number, each: number) =>
    range(keys).map((key) => range(each).map((n) => `${n * keys + key}`));

  test("keeps each publisher's order, while hosts come and go", async () => {
    const { deployment, host, latch, plain } = await start({ layout });
    const changes = deployment.host({ region: "enam" }).then(host.stop);
    for (const n of range(600)) await plain.publish(write(`${n % 6}`, `${n}`));
    await changes;
    await expect.poll(() => linesOf(latch, 6)).toEqual(inOrder(6, 100));
  });

  test("applies nothing twice after a crash, even when the command IDs have expired", async () => {
    const clock = hostClock();
    const deployment = notesOn(server.url, { layout });
    const proxy = await startProxy(server);
    const host = await deployment.host({ nats: { servers: proxy.url } });
    const plain = await plainClient(server.url, deployment.namespace);
    const stop = proxy.intercept("toServer", (chunk) =>
      Buffer.from(
        chunk
          .toString("latin1")
          .replaceAll(`PURGE.${deployment.namespace}_intake`, `PURGE.${deployment.namespace}_nobody`),
        "latin1",
      ),
    );
    await Promise.all(range(30).map((n) => plain.queued(write(`${n % 6}`, `${n}`))));
    clock.advance(60 * minuteMs);
    await plain.direct(range(6).map((key) => ({ actor: "note", key: `${key}`, command: "refuse" })));
    await host.stop();
    stop();
    expect(await deployment.messageCount("intake")).toBe(30);
    await deployment.host();
    await expect.poll(() => deployment.messageCount("intake")).toBe(0);
    const reads = await plain.queued(
      range(6).map((key) => ({ actor: "note", key: `${key}`, command: "get" })),
    );
    expect(reads.map(({ result }: { result: { lines: string[] } }) => result.lines)).toEqual(inOrder(6, 5));
  });
});
