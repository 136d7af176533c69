import { once } from "node:events";
import { connect } from "node:net";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { limits } from "../../../src/engine/base/limits.js";
import { hold } from "../../support/library.js";
import { cleanUp, startTestNats } from "../../support/nats/servers.js";
import { codeOf, faultyHandlers, note, notesOn, plainClient, range, write } from "../host/fixtures.js";

let server: Awaited<ReturnType<typeof startTestNats>>;
let deployment: ReturnType<typeof notesOn>;
let plain: Awaited<ReturnType<typeof plainClient>>;
let serial = 0;

const notes = "1.notes.enam.0";
const newKey = () => `k${serial++}`;
const commits = async () => (await (await deployment.logsOf("notes"))[0].last())?.counter;
const get = (key: string, more = {}) => ({ actor: "note", key, command: "get", ...more });

beforeAll(async () => {
  server = await startTestNats({ extraConfig: "max_payload: 8MB" });
  deployment = notesOn(server.url, { actors: [note, hold], snapshotAfterBytes: 2 ** 30 });
  await deployment.host();
  await deployment.js();
  plain = await plainClient(server.url, deployment.namespace);
});

const nested = (depth: number) => `${'{"a":'.repeat(depth)}1${"}".repeat(depth)}`;
const withData = (json: string) => Buffer.from(`{"actor":"note","key":"k","command":"write","data":${json}}`);
const collect = (key: string) => ({ actor: "hold", key, command: "collect", data: { pin: "1" } });

const badInput: [name: string, body: unknown, code: string, message: RegExp][] = [
  ["nothing", Buffer.alloc(0), "invalid_json", /not JSON/],
  [
    "not JSON",
    Buffer.from('{"secret": hunter2}'),
    "invalid_json",
    /^message: not JSON(, at character \d+)?$/,
  ],
  ["not UTF-8", Buffer.from([0x22, 0xff, 0x22]), "invalid_utf8", /not UTF-8/],
  ["UTF-16", Buffer.from("\uFEFF{}", "utf16le"), "invalid_utf8", /not UTF-8/],
  ["null", null, "invalid_request", /JSON object/],
  ["a string", "write", "invalid_request", /JSON object/],
  ["no actor", { command: "write" }, "invalid_request", /^actor: missing/],
  ["an unknown actor", write("k", "a", { actor: "constructor" }), "unknown_actor", /^actor: .*"constructor"/],
  ["an unknown command", write("k", "a", { command: "toString" }), "unknown_command", /^command: .*write/],
  ["a timer's command", write("k", "a", { command: "ring" }), "unknown_command", /"ring"/],
  ["an unknown field", write("k", "a", { tennant: "t" }), "invalid_request", /"tennant"/],
  ["a number for an ID", write("k", "a", { id: 7 }), "invalid_request", /^id: /],
  ["an empty tenant", write("k", "a", { tenant: "" }), "invalid_request", /^tenant: /],
  ["a long key", write("k".repeat(513), "a"), "invalid_request", /^key: .*512/],
  ["half a character", write("\uD83D", "a"), "invalid_request", /^key: .*surrogate/],
  ["no key", write("k", "a", { key: null }), "invalid_key", /^key: missing/],
  ["a deadline in words", write("k", "a", { deadline: "soon" }), "invalid_request", /^deadline: /],
  ["a far deadline", write("k", "a", { deadline: 4e12 }), "invalid_request", /^deadline: .*300000/],
  ["another memory", write("k", "a", { remember: "1h" }), "invalid_request", /^remember: /],
  ["data of the wrong type", withData('{"text":7}'), "invalid_input", /^data\.text: /],
  ["unknown data", withData('{"text":"a","__proto__":{}}'), "invalid_input", /"__proto__"/],
  ["a large command", write("k", "x".repeat(limits.commandBytes)), "too_large", /262144/],
  ["a long batch", range(1001).map(() => get("k")), "too_large", /1000/],
  ["deep data", withData(nested(33)), "too_deep", /32 levels/],
  ["very deep data", withData(nested(100_000)), "too_deep", /32 levels/],
  ["no ID for a key", collect("token.secret"), "invalid_key", /^key: not a valid ID: expected/],
  ["an ID of another type", collect("g1:enam:0:abc_1"), "invalid_key", /type is abc/],
  ["an ID of another region", collect("g1:apac:0:hld_1"), "invalid_key", /no region "apac"/],
  ["an ID of no shard", collect("g1:enam:99:hld_1"), "invalid_key", /no shard 99/],
];

// Only the partition that the ID names knows which generations its tenant has.
test.each(["direct", "queued"] as const)(
  "an ID with an unknown generation is refused on the %s lane",
  async (lane) => {
    const error = { code: "invalid_key", message: expect.stringMatching(/no generation 7/) };
    for (const route of [undefined, "1.branches.enam.0"]) {
      const reply = await plain[lane](collect("g7:enam:0:hld_1"), route);
      expect(reply).toEqual({ id: expect.any(String), ok: false, error });
    }
  },
);

describe.each([
  ["direct", undefined],
  ["direct", notes],
  ["queued", undefined],
  ["queued", notes],
] as const)("%s, with the route %s", (lane, route) => {
  const send = (body: unknown) => plain[lane](body, route);

  test("a command, a refusal and a read have the contract's shapes", async () => {
    const [key, id] = [newKey(), newKey()];
    const position = expect.any(String);
    expect(await send(write(key, "a", { id }))).toEqual({ id, ok: true, result: { line: 1 }, position });
    expect(await send({ id: `${id}r`, actor: "note", key, command: "refuse" })).toEqual({
      id: `${id}r`,
      ok: false,
      error: { code: "no", message: "as asked" },
      position,
    });
    expect(await send(get(key))).toMatchObject({ ok: true, result: { lines: ["a"] }, position });
    expect(await send(get("absent", { id: "q" }))).toEqual({
      id: "q",
      ok: false,
      error: { code: "not_found", message: "no such note" },
    });
  });

  test("a command with no ID is given one, and null is the same as absent", async () => {
    const nulls = { id: null, tenant: null, deadline: null, correlationId: null, remember: null };
    const key = newKey();
    const replies = [await send(write(key, "a")), await send(write(key, "a", nulls))];
    expect(replies.map(({ result }) => result.line)).toEqual([1, 2]);
    expect(new Set(replies.map(({ id }) => id)).size).toBe(2);
    expect(await send(get(key, { data: null, tenant: "default" }))).toMatchObject({ ok: true });
  });

  test("a byte-order mark and an ISO 8601 deadline are accepted", async () => {
    const body = write(newKey(), "a", { deadline: new Date(Date.now() + 60_000).toISOString() });
    expect(await send(Buffer.from(`\uFEFF${JSON.stringify(body)}\r\n`))).toMatchObject({ ok: true });
  });

  test("a batch is answered in order, and its commands are independent", async () => {
    const key = newKey();
    const replies = await send([write(key, "a"), 7, [], write(key, "b"), get(key)]);
    expect(replies.map(codeOf)).toEqual(["ok", "invalid_request", "invalid_request", "ok", "ok"]);
    expect(replies[4].result.lines).toEqual(["a", "b"]);
    expect(await send([])).toEqual([]);
  });

  test("the largest batch, of the largest commands that fit, spans commits and has one reply", async () => {
    const replies = await send(range(limits.batchCommands).map(() => write(newKey(), "x".repeat(950))));
    expect(replies.map(codeOf)).toEqual(Array(limits.batchCommands).fill("ok"));
    expect(new Set(replies.map(({ position }: { position: string }) => position)).size).toBeGreaterThan(1);
  });

  test("invalid input is rejected with a specific code, stores nothing and blocks nothing", async () => {
    const before = await commits();
    for (const [name, body, code, message] of badInput) {
      const error = { code, message: expect.stringMatching(message) };
      expect(await send(body), name).toEqual({
        id: expect.toBeOneOf([null, expect.any(String)]),
        ok: false,
        error,
      });
    }
    expect(await commits()).toBe(before);
    expect(await send(write(newKey(), "a"))).toMatchObject({ ok: true });
  });

  test("any text is valid as a key or a tenant, and different texts never collide", async () => {
    const names = [
      "a.b",
      "a b",
      "*",
      ">",
      "__proto__",
      "constructor",
      "🔑",
      "a\r\nPUB x 0",
      "\0",
      "é",
      "e\u0301",
    ];
    const pairs = names.flatMap((tenant) => names.map((name) => [tenant, name]));
    const text = newKey();
    await send(pairs.map(([tenant, key]) => write(key, `${text}${tenant}|${key}`, { tenant })));
    const replies = await send(pairs.map(([tenant, key]) => get(key, { tenant })));
    for (const [index, [tenant, key]] of pairs.entries()) {
      const lines = replies[index].result.lines.filter((line: string) => line.startsWith(text));
      expect(lines).toEqual([`${text}${tenant}|${key}`]);
    }
  });

  test("a bug in an actor's code fails only its own command", async () => {
    const key = newKey();
    const faults = ["input", ...Object.keys(faultyHandlers)];
    const replies = await send([
      write(key, "before"),
      ...faults.map((how) => ({ actor: "note", key, command: "misbehave", data: { how } })),
      write(key, "after"),
      get(key),
    ]);
    expect(replies.map(codeOf)).toEqual(["ok", ...faults.map(() => "internal"), "ok", "ok"]);
    expect(replies.at(-1).result.lines).toEqual(["before", "after"]);
    expect(deployment.logged).toContainEqual(expect.objectContaining({ level: "error", cause: "a bug" }));
  });

  test("a result that is too large for a message is refused, and its size is counted in bytes", async () => {
    const key = newKey();
    const pad = (data: object) => ({ actor: "note", key, command: "pad", data });
    await send(write(key, "a"));
    expect(await send(pad({ chars: 1_100_000 }))).toMatchObject({ error: { code: "too_large" } });
    const replies = await send([pad({ chars: 400_000, with: "€" }), pad({ chars: 1 })]);
    expect(replies.map(codeOf)).toEqual(["too_large", "ok"]);
  });

  test("any envelope gets a well-formed reply, and never an internal error", async () => {
    const field = (...valid: unknown[]) =>
      fc.oneof({ weight: 6, arbitrary: fc.constantFrom(...valid) }, fc.jsonValue({ stringUnit: "binary" }));
    const envelope = fc.record(
      {
        actor: field("note"),
        command: field("write", "get", "refuse"),
        key: field("fuzz"),
        data: field({ text: "a" }, {}),
        id: field(null),
        tenant: field("fuzz"),
        deadline: field(null, 0),
        correlationId: field("c"),
        remember: field(null, "24h"),
      },
      { requiredKeys: ["actor", "command", "key", "data"] },
    );
    const commands = fc.sample(fc.oneof({ weight: 9, arbitrary: envelope }, fc.jsonValue()), {
      seed: 1,
      numRuns: 600,
    });
    const valid = Buffer.from(JSON.stringify(write("fuzz", "a")));
    const damaged = fc
      .sample(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { seed: 2, numRuns: 100 })
      .map(([at, byte]) => Buffer.from(valid).fill(byte, at, at + 1));
    const replies = [...(await send(commands)), ...(await Promise.all(damaged.map(send)))];
    expect(replies).toHaveLength(700);
    for (const reply of replies) expect(reply.ok ? reply.position : reply.error.message).toBeTypeOf("string");
    const codes = new Set(replies.map(codeOf));
    expect([...codes]).toEqual(
      expect.arrayContaining(["ok", "invalid_request", "invalid_input", "invalid_json"]),
    );
    expect([...codes]).not.toContain("internal");
  });
});

test.each(["direct", "queued"] as const)(
  "a %s command sent to another partition is refused",
  async (lane) => {
    const key = newKey();
    expect(await plain[lane](write(key, "a"), "1.control.enam.0")).toMatchObject({
      error: { code: "misrouted", message: expect.stringContaining(notes) },
    });
    expect(codeOf(await plain.direct(get(key)))).toBe("not_found");
  },
);

test("publishing fails for an unknown partition or an oversized message", async () => {
  await expect(plain.publish(write("k", "a"), "1.notes.enam.7")).rejects.toThrow("503");
  await expect(plain.publish(Buffer.alloc(5_000_000, " "), notes)).rejects.toThrow(/exceeds maximum/);
});

test.each([undefined, notes])(
  "headers that the NATS client cannot parse block nothing (%s)",
  async (route) => {
    const key = newKey();
    const [head, body] = ["NATS/1.0\r\nnot a näme: x\r\n\r\n", JSON.stringify(write(key, "a"))];
    const socket = connect(server.port, "127.0.0.1");
    cleanUp(() => socket.destroy());
    await once(socket, "data");
    const sizes = `${Buffer.byteLength(head)} ${Buffer.byteLength(head + body)}`;
    socket.write(
      `CONNECT {"headers":true}\r\nHPUB ${plain.subject("cmd", route)} ${sizes}\r\n${head}${body}\r\n`,
    );
    await expect.poll(async () => (await plain.direct(get(key))).result?.lines).toEqual(["a"]);
    expect(await plain.queued(write(key, "b"), route)).toMatchObject({ result: { line: 2 } });
  },
);

test("the reply header is matched in any letter case", async () => {
  expect(await plain.queued(write(newKey(), "a"), undefined, "latchlog-reply-to")).toMatchObject({
    ok: true,
  });
});

test("a caller with a reserved name is refused", async () => {
  for (const name of ["_host", "_timer"]) {
    const impostor = await plainClient(server.url, deployment.namespace, name);
    for (const lane of ["direct", "queued"] as const) {
      expect((await impostor[lane](write("k", "a"))).error.message).toMatch(/^caller: /);
    }
  }
});

test("a message whose reply subject is not the caller's inbox is dropped and counted", async () => {
  const key = newKey();
  const received: string[] = [];
  const subjects = [`${deployment.namespace}.log.${notes}`, "elsewhere", "_INBOX_other.a", "_INBOXES.a"];
  for (const subject of subjects.slice(1))
    plain.nats.subscribe(subject, { callback: () => received.push(subject) });
  const before = await commits();
  for (const route of [undefined, notes]) {
    for (const reply of subjects) {
      plain.nats.publish(plain.subject("call", route), JSON.stringify(write(key, "a")), { reply });
    }
    for (const reply of [...subjects, "_INBOX.a b", "_INBOX.>", "_INBOX.", "_R_.a.b"]) {
      await plain.publish(write(key, "a"), route, reply);
    }
    for (const lane of ["direct", "queued"] as const) {
      expect(codeOf(await plain[lane](get(key), route))).toBe("not_found");
    }
  }
  expect(received).toEqual([]);
  expect(await commits()).toBe(before);
  expect((await plain.status()).turnedAway.invalid_reply_subject).toBe(24);
});

test("a secret input is refused on the queued lane, and kept out of the host's log", async () => {
  const whisper = { actor: "note", key: "k", command: "whisper", data: { text: "hunter2" } };
  expect(codeOf(await plain.queued(whisper))).toBe("direct_only");
  expect(codeOf(await plain.direct(whisper))).toBe("internal");
  expect(deployment.logged.at(-1)).toMatchObject({ command: "whisper", cause: "(withheld)" });
  expect(JSON.stringify(deployment.logged)).not.toContain("hunter2");
});

test("replies that overflow one message give reply_too_large, and the client fetches them separately", async () => {
  const key = newKey();
  await plain.direct(write(key, "a"));
  const pad = { actor: "note", key, command: "pad", data: { chars: 400_000 } };
  const replies = await plain.direct(Array(4).fill(pad), notes);
  expect(replies.map(codeOf)).toEqual(["ok", "ok", "reply_too_large", "reply_too_large"]);
  const latch = await deployment.client();
  for (const lane of ["direct", "queued"] as const) {
    const sizes = [786_000, 786_000, 1, ...Array(7).fill(400_000)];
    const results = await Promise.all(sizes.map((chars) => latch.actor(note, key).pad({ chars }, { lane })));
    expect(results.map(({ padding }) => padding.length)).toEqual(sizes);
  }
});

test("a batch of reads whose replies exceed the maximum string length does not crash the partition", async () => {
  const key = newKey();
  await plain.direct(write(key, "a"));
  const replies = await plain.direct(
    Array(1000).fill({ actor: "note", key, command: "pad", data: { chars: 600_000 } }),
    notes,
  );
  expect(replies.map(codeOf)).toEqual(["ok", ...Array(999).fill("reply_too_large")]);
});
