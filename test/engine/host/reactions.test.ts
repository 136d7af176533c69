import { beforeAll, expect, test } from "vitest";
import { createMachine } from "xstate";
import { z } from "zod";
import {
  accept,
  apiKey,
  apiKeyIndex,
  command,
  defineActor,
  defineEvents,
  defineGroup,
  defineReaction,
  sealed,
  version,
} from "../../../src/index.js";
import { runCli } from "../../support/cli.js";
import { deploymentOn } from "../../support/deployment.js";
import { lowerLimit } from "../../support/limits.js";
import { startTestNats } from "../../support/nats/servers.js";
import { hostClock, minuteMs, note, notesOn, write } from "./fixtures.js";

let url: string;
beforeAll(async () => {
  url = (await startTestNats()).url;
});

const onCreated = (Created) => defineReaction({ name: "watch", actor: apiKey, on: { Created } });
const create = (latch, name: string) => latch.apiKeys.create({ name, scopes: [] });

async function settled(latch) {
  const lagOf = async () =>
    (await latch.status()).partitions
      .flatMap(({ reactions }) => reactions)
      .reduce((sum, { lag }) => sum + lag, 0);
  await expect.poll(lagOf).toBe(0);
}

test("a reaction runs once per event, in order, across two hosts, a takeover, a restart and a rebuild", async () => {
  const fired: string[] = [];
  const deployment = deploymentOn(url, { reactions: [onCreated(({ name }) => void fired.push(name))] });
  const hosts = [await deployment.host(), await deployment.host()];
  const latch = await deployment.client();
  const names = Array.from({ length: 50 }, (_, i) => `k-${i}`);
  await Promise.all(names.map((name) => create(latch, name)));
  await expect.poll(() => fired).toEqual(names);
  // The reaction's checkpoint is stored with a later commit.
  await latch.send({ actor: "subject", key: "nobody", command: "freeze" });
  for (const host of hosts) await host.stop();
  await deployment.host();
  await (await latch.follow(apiKeyIndex)).rebuild({ fromLog: true });
  await create(latch, "last");
  await expect.poll(() => fired).toEqual([...names, "last"]);
});

test("a new reaction begins with the next event", async () => {
  const fired: string[] = [];
  const deployment = deploymentOn(url);
  const host = await deployment.host();
  const latch = await deployment.client();
  await create(latch, "before");
  await host.stop();
  await deployment.host({ reactions: [onCreated(({ name }) => void fired.push(name))] });
  await create(latch, "after");
  await expect.poll(() => fired).toEqual(["after"]);
});

test("a failing reaction is reported and never skipped, and the next owner repeats none of its commands", async () => {
  let isBroken = true;
  const reaction = onCreated(async (_, { send }) => {
    await send({ actor: "version", command: "next" });
    if (isBroken) throw new Error("the mail server is down");
  });
  const deployment = deploymentOn(url, { reactions: [reaction] });
  const host = await deployment.host();
  const latch = await deployment.client();
  const { position } = await create(latch, "a");
  await create(latch, "b");
  const reactionErrors = async () =>
    (await latch.status()).partitions.flatMap(({ reactions }) =>
      reactions.flatMap(({ problem }) => problem ?? []),
    );
  await expect.poll(reactionErrors).toEqual([`held up at ${position}: the mail server is down`]);
  const { stdout } = await runCli(["status", "--servers", url, "--namespace", deployment.namespace]);
  expect(stdout).toMatch(new RegExp(`^watch .* held up at ${position}: the mail server is down$`, "m"));
  await host.stop();
  isBroken = false;
  await deployment.host();
  await settled(latch);
  expect(await latch.actor(version).get()).toMatchObject({ version: 2 });
  expect((await deployment.entriesOf("control")).map(({ caller }) => caller)).toEqual([
    "_reaction-watch",
    "_reaction-watch",
  ]);
});

test("a reaction that is restored after the log was trimmed reports the missed events, and continues", async () => {
  const fired: string[] = [];
  const watch = defineReaction({
    name: "watch",
    actor: note,
    on: { Written: ({ text }) => fired.push(text) },
  });
  const clock = hostClock();
  const deployment = notesOn(url, { retention: { notes: 3600 } });
  const first = await deployment.host({ reactions: [watch] });
  const latch = await deployment.client();
  const [log] = await deployment.logsOf("notes");
  const send = (text: string) => latch.send({ ...write("k", text), id: text });
  await send("seen");
  await settled(latch);
  await first.stop();

  const without = await deployment.host();
  await send("missed");
  while ((await deployment.written()).length > 0) {
    await expect.poll(async () => (await log.last())?.marks.nextBase).toBeDefined();
    const before = (await log.last())?.marks.base?.at.counter;
    clock.advance(61 * minuteMs);
    await expect.poll(async () => (await log.last())?.marks.base?.at.counter).not.toBe(before);
  }
  await without.stop();

  await deployment.host({ reactions: [watch] });
  await send("next");
  await expect.poll(() => fired).toEqual(["seen", "next"]);
  expect(deployment.logged).toContainEqual(expect.objectContaining({ level: "error", reaction: "watch" }));
});

test("flush receives each tenant's items in order and in bounded batches, and only a failed batch is retried", async () => {
  lowerLimit("reactionBatch", 10);
  const flushed = { a: [], b: [] };
  let failures = 2;
  const batched = defineReaction({
    name: "batched",
    actor: apiKey,
    on: { Created: ({ name }, { place }) => ({ name, ...place }) },
    flush(items, { tenant }) {
      if (tenant === "b" && flushed.b.length === 1 && failures-- > 0) throw new Error("not now");
      flushed[tenant].push(items);
    },
  });
  const deployment = deploymentOn(url, { reactions: [batched] });
  await deployment.host();
  const clients = [await deployment.client({ tenant: "a" }), await deployment.client({ tenant: "b" })];
  const names = Array.from({ length: 45 }, (_, i) => `k-${i}`);
  await Promise.all(clients.flatMap((latch) => names.map((name) => create(latch, name))));
  await settled(clients[0]);
  expect(failures).toBeLessThan(0);
  for (const batches of Object.values(flushed)) {
    expect(Math.max(...batches.map(({ length }) => length))).toBe(10);
    expect(batches.flat().map(({ name }) => name)).toEqual(names);
    const orders = batches.flat().map(({ order: [, counter, index] }) => counter * 1000 + index);
    expect(orders).toEqual([...new Set(orders)].sort((a, b) => a - b));
  }
});

const safeEvents = defineEvents("safe", {
  Filled: z.object({ value: sealed }),
  Emptied: z.object({ value: sealed }),
});
const safe = defineActor({
  events: safeEvents,
  group: defineGroup({ name: "safes", placement: "hashed" }),
  per: "key",
  lifecycle: createMachine({
    initial: "absent",
    states: { absent: { on: { Filled: "full" } }, full: { on: { Emptied: "absent" } } },
  }),
  create: { Filled: (filled) => filled },
  commands: {
    fill: command.create({
      input: z.object({ code: z.string(), text: z.string() }),
      directOnly: true,
      keyedBy: ({ code }, mac) => mac(code),
      prepare: ({ text }, { seal }) => seal(text),
      decide: (_, { prepared, key }) =>
        accept(safeEvents.Filled({ value: prepared })).returning({ key, value: prepared }),
    }),
    open: command.upsert({
      input: z.object({ value: sealed }),
      secretResult: true,
      prepare: async ({ value }, { unseal }) => (await unseal(value)).toString(),
      decide: (_state, _input, { prepared }) => accept().returning({ text: prepared }),
    }),
    empty: command({ input: z.object({}), decide: ({ value }) => accept(safeEvents.Emptied({ value })) }),
  },
});

test("only its own tenant can unseal a value, until a reaction erases it, and the log holds no plaintext", async () => {
  const shred = defineReaction({
    name: "shred",
    actor: safe,
    on: { Emptied: ({ value }, { erase }) => erase(value) },
  });
  const deployment = deploymentOn(url, { actors: [safe], reactions: [shred] });
  await deployment.host();
  const latch = await deployment.client();
  const { key, value } = await latch.actor(safe).fill({ code: "WDJB-MJHT", text: "attack at dawn" });
  const open = (tenant = "default") =>
    latch
      .actor(safe, "any")
      .open({ value }, { tenant })
      .then(
        ({ text }) => text,
        ({ code }) => code,
      );
  expect([await open(), await open("other")]).toEqual(["attack at dawn", "unsealable"]);
  await expect(latch.actor(safe).fill({ code: "WDJB-MJHT", text: "" })).rejects.toMatchObject({
    code: "already_exists",
  });
  // The keyring holds the host's two keys and the value's data key. The refused command's key is removed.
  const js = await deployment.js();
  await expect.poll(async () => (await js.info(js.names.register("key", "*").stream)).state.messages).toBe(3);
  await latch.actor(safe, key).empty();
  await expect.poll(open).toBe("key_missing");
  const stored = JSON.stringify(await deployment.entriesOf("safes"));
  expect(stored).toContain(value.data);
  expect(stored).not.toMatch(/WDJB|dawn/);
});
